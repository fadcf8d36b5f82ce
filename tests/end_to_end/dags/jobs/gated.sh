# Saves once, then runs until the test creates $GATE. Unless it resumed, it exits with its argument.
cd "$SKYNOMAD_CHECKPOINT_DIR"
if [ -f chapter ]; then
    echo "Resuming after $(cat chapter)"
    code=0
else
    echo "Starting from scratch"
    echo "chapter 7" > chapter
    touch "$SKYNOMAD_COMMIT_FILE"
    code=${1:-0}
fi
# This would outlive a kill that reached only the command.
sleep 1800 &
until [ -e "$GATE" ]; do sleep 0.5; done
[ "$code" = 0 ] || echo "the tensor caught fire" >&2
exit "$code"
