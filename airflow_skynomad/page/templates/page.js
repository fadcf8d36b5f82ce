"use strict";
const POLL_MILLISECONDS = 5000;

// Airflow keeps its theme as a class on its own root. Outside its frame the system decides.
function followTheme() {
  const airflow = window.frameElement?.ownerDocument.documentElement;
  if (!airflow) return;
  const copy = () => {
    document.documentElement.dataset.theme =
      ["dark", "light"].find((theme) => airflow.classList.contains(theme)) ?? "";
  };
  new MutationObserver(copy).observe(airflow, { attributeFilter: ["class"] });
  copy();
}

let shown = "";

async function refresh() {
  const response = await fetch(location.href, { cache: "no-store" });
  if (!response.ok) throw new Error(response.statusText);
  const html = await response.text();
  if (html === shown) return;
  const fresh = new DOMParser().parseFromString(html, "text/html");
  for (const { id } of document.querySelectorAll("details[open]")) {
    fresh.getElementById(id)?.setAttribute("open", "");
  }
  const main = fresh.querySelector("main");
  if (!main) throw new Error("Something else answered, such as a login page.");
  const { scrollX, scrollY } = window;
  document.querySelector("main").replaceWith(main);
  window.scrollTo(scrollX, scrollY);
  shown = html;
}

async function stayLive() {
  while (document.querySelector("main[data-live]")) {
    await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
    if (document.hidden) continue;
    document.getElementById("stale").hidden = await refresh().then(() => true, () => false);
  }
}

followTheme();
stayLive();
