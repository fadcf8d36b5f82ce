# Counts seconds to its argument, saving each, then runs until the test creates $GATE.
cd "$SKYNOMAD_CHECKPOINT_DIR"
count=$(cat count 2>/dev/null || echo 0)
while [ "$count" -lt "$1" ]; do
    sleep 1
    count=$((count + 1))
    echo "$count" > next && mv next count
    touch "$SKYNOMAD_COMMIT_FILE"
done
until [ -e "$GATE" ]; do sleep 0.5; done
