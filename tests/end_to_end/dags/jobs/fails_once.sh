cd "$SKYNOMAD_CHECKPOINT_DIR"
if [ -f chapter ]; then
    echo "Resuming after $(cat chapter)"
    exit 0
fi
echo "chapter 7" > chapter
touch "$SKYNOMAD_COMMIT_FILE"
sleep 3
echo "the tensor caught fire" >&2
exit 42
