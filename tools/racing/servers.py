"""Starts the origins and the caches. By default, each cache has one worker and no access log."""

import json
import os
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from .process import Cores, Server, free_port, free_ports, output_of, running

MIB = 1 << 20
SEGMENT_BYTES = MIB
SMALL_BYTES = 8 << 10

FOREBAY = Path(
    os.environ.get("FOREBAY") or Path(os.environ.get("CARGO_TARGET_DIR", "target"), "release/forebay")
)

# Files in a cache's directory.
CERTIFICATE, ACCESS_LOG = "certificate.pem", "access.log"

# The cheapest cipher of TLS 1.3. The peers would otherwise take AES-256 from a client that offers both.
CIPHER = "TLS_AES_128_GCM_SHA256"
# The system's settings for OpenSSL may choose P-384, which triples the cost of a peer's handshake.
GROUPS = "X25519:P-256"

Running = AbstractContextManager[Server]


@dataclass(frozen=True)
class Setup:
    directory: Path
    core: Cores
    origin_port: int
    ram_mib: int
    # With 0, forebay has no store.
    disk_mib: int
    origin_host: str = "127.0.0.1"
    has_access_log: bool = False
    # These apply only to forebay.
    workers: int = 1
    # On the same port number as TLS.
    has_http3: bool = False
    settings: str = ""
    binary: Path = FOREBAY


Start = Callable[[Setup], Running]


@contextmanager
def afresh(name: str, start: Start, setup: Setup) -> Iterator[Server]:
    """Runs a cache in a directory of its own under that of `setup`, and removes the directory afterwards."""
    with (
        TemporaryDirectory(prefix=f"{name.partition(',')[0]}-", dir=setup.directory) as directory,
        start(replace(setup, directory=Path(directory))) as server,
    ):
        yield server


def nginx_with(directory: Path, core: Cores, port: int, http: str) -> Running:
    user = "user root;" if os.geteuid() == 0 else ""
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    temporary = " ".join(f"{kind}_temp_path {directory}/{kind};" for kind in kinds)
    settings = directory / "nginx.conf"
    settings.write_text(f"""
        {user} daemon off; worker_processes 1; pid {directory}/pid;
        events {{ worker_connections 16384; }}
        http {{
            {temporary}
            sendfile on; tcp_nopush on; keepalive_requests 10000000; open_file_cache max=8192;
            {http}
        }}
    """)
    return running(["nginx", "-c", settings, "-e", "stderr"], core, port, directory)


def origin(directory: Path, core: Cores) -> Running:
    """Answers every path under /small/ with one 8 KiB file, and every other with one of 1 MiB."""
    (directory / "segment").write_bytes(os.urandom(SEGMENT_BYTES))
    (directory / "small").write_bytes(os.urandom(SMALL_BYTES))
    port = free_port()
    http = f"""
        log_format bytes $body_bytes_sent;
        access_log {directory}/bytes.log bytes;
        server {{
            listen 127.0.0.1:{port} backlog=4096;
            root {directory};
            add_header Cache-Control max-age=86400;
            location / {{ try_files /segment =404; }}
            location /small/ {{ try_files /small =404; }}
        }}
    """
    return nginx_with(directory, core, port, http)


def origin_bytes(server: Server) -> int:
    """The body bytes that the origin has sent."""
    return sum(map(int, (server.directory / "bytes.log").read_text().split()))


def synthetic(directory: Path, core: Cores, *flags: str) -> Running:
    port = free_port()
    return running([FOREBAY, "origin", f"--listen={port}", "--workers=1", *flags], core, port, directory)


def _page(port: int, path: str) -> str:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{path}", timeout=10) as response:
        return str(response.read().decode())


def synthetic_bytes(server: Server) -> int:
    """The body bytes that `forebay origin` has sent."""
    return int(json.loads(_page(server.port, "/stats"))["body_bytes"])


def metric(admin_port: int, series: str) -> float:
    """The sum of forebay's metrics whose lines start with `series`."""
    lines = _page(admin_port, "/metrics").splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(series))


def certificate(setup: Setup) -> Path:
    """Writes a self-signed certificate and its key into one file."""
    file = setup.directory / CERTIFICATE
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    command += ["-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1"]
    output_of(setup.core, [*command, "-keyout", file, "-out", file])
    return file


def forebay_flags(setup: Setup, ports: list[int]) -> list[str]:
    """Writes the settings, and returns the flags of `serve` or `check`. The ports are HTTP, admin and TLS."""
    port, admin_port, tls_port = ports
    lines = [
        setup.settings,
        f"tls.listen = {tls_port}",
        f"certificate = [{{ chain = '{certificate(setup)}' }}]",
    ]
    if setup.has_http3:
        lines.append(f"http3.listen = {tls_port}")
    if setup.has_access_log:
        lines.append(f"access_log.path = '{setup.directory / ACCESS_LOG}'")
    settings = setup.directory / "settings.toml"
    settings.write_text("\n".join(lines))
    flags = {
        "config": settings,
        "origin": f"http://{setup.origin_host}:{setup.origin_port}",
        "listen": port,
        "admin": admin_port,
        "ram": f"{setup.ram_mib}MiB",
        "workers": setup.workers,
    }
    if setup.disk_mib:
        flags |= {"store": setup.directory / "store", "store-size": f"{setup.disk_mib}MiB"}
    return [f"--{flag}={value}" for flag, value in flags.items()]


@contextmanager
def forebay(setup: Setup, variables: Mapping[str, str] | None = None) -> Iterator[Server]:
    port, admin_port, tls_port = ports = free_ports(3)
    command = [setup.binary, "serve", *forebay_flags(setup, ports)]
    with running(command, setup.core, port, setup.directory, variables) as server:
        while not metric(admin_port, "forebay_ready"):
            time.sleep(0.05)
        yield replace(server, admin_port=admin_port, tls_port=tls_port)


@contextmanager
def nginx(setup: Setup) -> Iterator[Server]:
    """nginx's RAM cache is the page cache, which is not limited. Its disk reads run on threads."""
    (port, tls_port), pem = free_ports(2), certificate(setup)
    log = f"{setup.directory / ACCESS_LOG} combined buffer=64k flush=1s" if setup.has_access_log else "off"
    http = f"""
        access_log {log};
        proxy_cache_path {setup.directory}/cache levels=1:2 use_temp_path=off
            keys_zone=race:32m max_size={setup.disk_mib}m inactive=1d;
        upstream source {{ server {setup.origin_host}:{setup.origin_port}; keepalive 64; }}
        server {{
            listen 127.0.0.1:{port} backlog=4096;
            listen 127.0.0.1:{tls_port} backlog=4096 ssl http2;
            ssl_protocols TLSv1.3; ssl_certificate {pem}; ssl_certificate_key {pem};
            ssl_conf_command Ciphersuites {CIPHER}; ssl_ecdh_curve {GROUPS};
            ssl_buffer_size 64k; http2_chunk_size 64k; output_buffers 2 256k;
            proxy_cache race; proxy_cache_lock on; proxy_buffers 16 64k;
            proxy_http_version 1.1; proxy_set_header Connection "";
            location / {{ proxy_pass http://source; }}
            location /cold/ {{ proxy_pass http://source; aio threads; }}
        }}
    """
    with nginx_with(setup.directory, setup.core, port, http) as server:
        yield replace(server, tls_port=tls_port)


def varnish(setup: Setup) -> Running:
    port = free_port()
    command = ["varnishd", "-F", "-j", "none", "-n", setup.directory / "varnish", "-p", "thread_pools=1"]
    command += ["-a", f"127.0.0.1:{port}", "-b", f"{setup.origin_host}:{setup.origin_port}", "-T", "none"]
    return running([*command, "-s", f"malloc,{setup.ram_mib}m"], setup.core, port, setup.directory)


@contextmanager
def traffic_server(setup: Setup) -> Iterator[Server]:
    (port, tls_port), directory = free_ports(2), setup.directory
    source = f"http://{setup.origin_host}:{setup.origin_port}/"
    records: dict[str, int | str] = {
        "admin.user_id": "#-1",
        "local_state_dir": str(directory),
        "log.logfile_dir": str(directory),
        "log.logging_enabled": 3 if setup.has_access_log else 0,
        "crash_log_helper": "NULL",
        "http.server_ports": f"{port}:ip-in=127.0.0.1 {tls_port}:ssl:ip-in=127.0.0.1",
        "ssl.server.cert.path": str(directory),
        "ssl.server.private_key.path": str(directory),
        "ssl.server.TLSv1_3.cipher_suites": CIPHER,
        "ssl.server.groups_list": GROUPS,
        "http.wait_for_cache": 2,
        "exec_thread.autoconfig": 0,
        "exec_thread.limit": 1,
        "cache.ram_cache.size": setup.ram_mib * MIB,
        "cache.ram_cache.use_seen_filter": 0,
        "cache.ram_cache_cutoff": 8 * MIB,
        "cache.min_average_object_size": 65536,
    }
    combined = '%<chi> - %<caun> [%<cqtn>] "%<cqtx>" %<pssc> %<pscl> "%<{Referer}cqh>" "%<{User-Agent}cqh>"'
    logging = {
        "formats": [{"name": "combined", "format": combined}],
        "logs": [{"filename": ACCESS_LOG, "format": "combined", "mode": "ascii"}],
    }
    files = {
        "records.config": "".join(
            f"CONFIG proxy.config.{key} {'INT' if isinstance(value, int) else 'STRING'} {value}\n"
            for key, value in records.items()
        ),
        "storage.config": f"{directory} {setup.disk_mib}M\n",
        "remap.config": f"map / {source}\nmap https://127.0.0.1:{tls_port}/ {source}\n",
        "ssl_multicert.config": f"dest_ip=* ssl_cert_name={certificate(setup).name}\n",
        "logging.yaml": json.dumps({"logging": logging}),
        "ip_allow.yaml": "ip_allow: [{apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL}]\n",
        "plugin.config": "",
    }
    for name, text in files.items():
        (directory / name).write_text(text)
    variables = {"PROXY_CONFIG_CONFIG_DIR": str(directory)}
    with running(["traffic_server"], setup.core, port, directory, variables) as server:
        yield replace(server, tls_port=tls_port)


SERVERS: dict[str, Start] = {
    "forebay": forebay,
    "nginx": nginx,
    "varnish": varnish,
    "trafficserver": traffic_server,
}

# Varnish's open-source stores are RAM, or a file that it reads through the page cache.
WITHOUT_DISK = {"varnish"}

WITH_TLS = {"forebay", "nginx", "trafficserver"}
