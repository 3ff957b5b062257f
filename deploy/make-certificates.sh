#!/usr/bin/env bash
# Writes ca.pem, cert.pem and key.pem for one Dask cluster:  deploy/make-certificates.sh tls
#
# Scheduler, workers and client all use the same three. Whoever has key.pem can run code on the cluster.
set -euo pipefail
umask 077
mkdir "${1:?name a new folder for the certificates}"
cd "$1"

new_key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes)
openssl req -x509 "${new_key[@]}" -days 825 -subj /CN=ivsurv-authority \
    -addext keyUsage=critical,keyCertSign -keyout ca.key -out ca.pem 2>/dev/null
openssl req -new "${new_key[@]}" -subj /CN=ivsurv-cluster -keyout key.pem 2>/dev/null |
    openssl x509 -req -CA ca.pem -CAkey ca.key -set_serial 1 -days 825 -out cert.pem \
        -extfile <(printf 'authorityKeyIdentifier=keyid\nextendedKeyUsage=serverAuth,clientAuth\n') 2>/dev/null
# With the authority's key gone, no further certificate can be made for this cluster.
rm ca.key
