#!/bin/sh
# Writes new secrets to .env beside this script, where Docker Compose reads them.
set -eu
file="$(dirname "$0")/.env"
if [ -e "$file" ]; then
    echo "$file exists, and the database depends on it. To start afresh, run" >&2
    echo "'docker compose down --volumes' and delete it." >&2
    exit 1
fi

umask 077
{
    for name in ADMIN_PASSWORD POSTGRES_PASSWORD REDIS_PASSWORD API_SECRET_KEY JWT_SECRET; do
        echo "$name=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')"
    done
    echo "FERNET_KEY=$(head -c 32 /dev/urandom | base64 | tr '+/' '-_')"
} > "$file"
echo "Wrote $file. Log in as admin, with its ADMIN_PASSWORD."
