"""This module emulates the parts of S3 and Cloud Storage that a job's transfers use."""

from __future__ import annotations

import base64
import bisect
import itertools
import json
import re
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import unquote

import google_crc32c

from benchmarks.inputs.case import USER_BUCKET, Case, content, name
from benchmarks.stand_ins.wire import Reply, Unsupported, as_json, as_xml

PAGE = 1000
_DATE = "2026-01-01T00:00:00.000Z"


class Request(NamedTuple):
    """A request is one parsed HTTP call to the emulated buckets."""

    method: str
    path: str
    query: Mapping[str, str]
    headers: Mapping[str, str]
    """The headers, keyed by lower-case name."""
    body: bytes


class _Object(NamedTuple):
    head: bytes
    tail: bytes
    """All but the first 8 bytes. The benchmark's files share this part, which saves memory."""
    crc32c: str
    generation: int

    @property
    def size(self) -> int:
        return len(self.head) + len(self.tail)

    @property
    def etag(self) -> str:
        return f'"{base64.b64decode(self.crc32c).hex()}"'


class Buckets:
    """This class answers S3 and Cloud Storage requests from memory. Every bucket exists."""

    def __init__(self, case: Case) -> None:
        self._objects: dict[str, _Object] = {}
        self._sorted: list[str] = []
        self._uploads: dict[str, dict[int, bytes]] = {}
        self._generations = itertools.count(1)
        self._tail = content(0, case.file_bytes)[8:]
        for number in range(case.files if case.route != "outputs" else 0):
            self._write(f"{USER_BUCKET}/in/{name(number)}", content(number, case.file_bytes))

    def answer(self, request: Request) -> Reply:
        if "/storage/v1" in request.path:
            return self._gcs(request)
        return self._s3(request)

    def _write(self, path: str, data: bytes) -> _Object:
        crc32c = base64.b64encode(google_crc32c.value(data).to_bytes(4)).decode()
        tail = self._tail if data[8:] == self._tail else data[8:]
        return self._keep(path, _Object(data[:8], tail, crc32c, 0))

    def _keep(self, path: str, found: _Object) -> _Object:
        if path not in self._objects:
            bisect.insort(self._sorted, path)
        kept = self._objects[path] = found._replace(generation=next(self._generations))
        return kept

    def _delete(self, path: str) -> None:
        if self._objects.pop(path, None):
            del self._sorted[bisect.bisect_left(self._sorted, path)]

    def _list(self, bucket: str, prefix: str, token: str) -> tuple[dict[str, _Object], str]:
        """Return one page of objects by key, and the next page's token or an empty string."""
        start = bisect.bisect_left(self._sorted, token or f"{bucket}/{prefix}")
        paths = self._sorted[start : start + PAGE + 1]
        paths = [path for path in paths if path.startswith(f"{bucket}/{prefix}")]
        page = {path.partition("/")[2]: self._objects[path] for path in paths[:PAGE]}
        return page, "".join(paths[PAGE:])

    def _download(self, found: _Object, request: Request) -> Reply:
        data = found.head + found.tail
        headers = {
            "ETag": found.etag,
            "x-goog-generation": str(found.generation),
            "x-goog-hash": f"crc32c={found.crc32c}",
        }
        if not (asked := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("range", ""))):
            return Reply(data, 200, headers)
        start, last = int(asked[1]), min(int(asked[2] or len(data)), len(data) - 1)
        headers["Content-Range"] = f"bytes {start}-{last}/{len(data)}"
        return Reply(data[start : last + 1], 206, headers)

    def _s3(self, request: Request) -> Reply:
        """Answer an S3 request, or a signed URL of either cloud, which looks the same."""
        path, query, headers = request.path[1:], request.query, request.headers
        bucket, _, key = path.partition("/")
        if not key:
            return self._s3_bucket(bucket, request)
        found = self._objects.get(path)
        if request.method in ("GET", "HEAD"):
            return self._download(found, request) if found else _NO_SUCH_KEY
        if "uploads" in query:
            self._uploads[path] = {}
            return as_xml("InitiateMultipartUploadResult", {"UploadId": "1"})
        if "partNumber" in query:
            self._uploads[path][int(query["partNumber"])] = request.body
            return Reply(headers={"ETag": '"part"'})
        if "uploadId" in query:
            return as_xml("CompleteMultipartUploadResult", {"ETag": self._complete(path).etag})
        if source := headers.get("x-amz-copy-source"):
            if not (original := self._objects.get(unquote(source).lstrip("/"))):
                return _NO_SUCH_KEY
            copy = self._keep(path, original)
            return as_xml("CopyObjectResult", {"ETag": copy.etag, "LastModified": _DATE})
        etag = found.etag if found else None
        if (found and "if-none-match" in headers) or headers.get("if-match", etag) != etag:
            return as_xml("Error", {"Code": "PreconditionFailed"}, 412)
        return Reply(headers={"ETag": self._write(path, request.body).etag})

    def _complete(self, path: str) -> _Object:
        parts = sorted(self._uploads.pop(path).items())
        return self._write(path, b"".join(data for _, data in parts))

    def _s3_bucket(self, bucket: str, request: Request) -> Reply:
        query = request.query
        if request.method == "HEAD":
            return Reply()
        if "delete" in query:
            for key in re.findall(r"<Key>(.*?)</Key>", request.body.decode()):
                self._delete(f"{bucket}/{key}")
            return as_xml("DeleteResult", {})
        page, token = self._list(bucket, query["prefix"], query.get("continuation-token", ""))
        contents = "".join(
            f"<Contents><Key>{key}</Key><LastModified>{_DATE}</LastModified><ETag>{each.etag}"
            f"</ETag><Size>{each.size}</Size><StorageClass>STANDARD</StorageClass></Contents>"
            for key, each in page.items()
        )
        more = f"<IsTruncated>true</IsTruncated><NextContinuationToken>{token}"
        more = f"{more}</NextContinuationToken>" if token else ""
        return Reply(f"<ListBucketResult>{contents}{more}</ListBucketResult>".encode())

    def _gcs(self, request: Request) -> Reply:
        query = request.query
        match request.method, request.path.partition("/storage/v1/")[2].split("/", 3):
            case "GET", ["b", bucket]:
                return as_json({"name": bucket})
            case "GET", ["b", bucket, "o"]:
                page, token = self._list(bucket, query["prefix"], query.get("pageToken", ""))
                items = [_about(key, each) for key, each in page.items()]
                return as_json({"items": items} | ({"nextPageToken": token} if token else {}))
            case "GET", ["b", bucket, "o", key]:
                if not (found := self._objects.get(f"{bucket}/{key}")):
                    return _NOT_FOUND
                is_media = query.get("alt") == "media"
                return self._download(found, request) if is_media else as_json(_about(key, found))
            case "POST" | "PUT", ["b", bucket, "o"]:
                return self._gcs_upload(bucket, request)
            case "POST", ["b", bucket, "o", path]:
                source, _, target = path.partition("/rewriteTo/b/")
                if not (found := self._objects.get(f"{bucket}/{source}")):
                    return _NOT_FOUND
                bucket, _, key = target.split("/", 2)
                about = _about(key, self._keep(f"{bucket}/{key}", found))
                size = dict.fromkeys(["totalBytesRewritten", "objectSize"], about["size"])
                return as_json({"done": True, "resource": about, **size})
            case "DELETE", ["b", bucket, "o", key]:
                self._delete(f"{bucket}/{key}")
                return Reply(status=204)
            case "POST", _ if request.path == "/batch/storage/v1":
                named = re.findall(r"DELETE \S+/b/([^/]+)/o/([^?\s]+)", request.body.decode())
                for bucket, key in named:
                    self._delete(f"{bucket}/{unquote(key)}")
                part = b"--part\nContent-Type: application/http\n\nHTTP/1.1 204 No Content\n\n\n"
                headers = {"Content-Type": "multipart/mixed; boundary=part"}
                return Reply(part * len(named) + b"--part--", 200, headers)
        raise Unsupported(f"{request.method} {request.path}")

    def _gcs_upload(self, bucket: str, request: Request) -> Reply:
        query, headers = request.query, request.headers
        if key := query.get("upload_id"):
            place = re.fullmatch(r"bytes (\d+)-(\d+)/(.+)", headers["content-range"])
            if place:
                self._uploads[f"{bucket}/{key}"][int(place[1])] = request.body
            if place and place[3] != str(int(place[2]) + 1):
                return Reply(status=308, headers={"Range": f"bytes=0-{place[2]}"})
            return as_json(_about(key, self._complete(f"{bucket}/{key}")))
        if query["uploadType"] == "resumable":
            key = json.loads(request.body)["name"]
            self._uploads[f"{bucket}/{key}"] = {}
            url = f"http://{headers['host']}{request.path}?upload_id={key}"
            return Reply(headers={"Location": url})
        boundary = b"\r\n--" + headers["content-type"].partition("=")[2].strip('"').encode()
        about, data = (part.partition(b"\r\n\r\n")[2] for part in request.body.split(boundary)[:2])
        key = json.loads(about)["name"]
        found = self._objects.get(f"{bucket}/{key}")
        generation = str(found.generation if found else 0)
        if query.get("ifGenerationMatch", generation) != generation:
            return as_json({"error": {"code": 412, "message": "Precondition failed"}}, 412)
        return as_json(_about(key, self._write(f"{bucket}/{key}", data)))


def _about(key: str, found: _Object) -> dict[str, str]:
    size, generation = str(found.size), str(found.generation)
    return {"name": key, "size": size, "generation": generation, "crc32c": found.crc32c}


_NO_SUCH_KEY = as_xml("Error", {"Code": "NoSuchKey"}, 404)
_NOT_FOUND = as_json({"error": {"code": 404, "message": "Not found"}}, 404)
