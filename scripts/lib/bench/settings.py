"""How each server is configured: one worker, no access log, and connections kept on both sides."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path

from .cases import Case
from .data import HIDDEN, REFERENCE
from .tokens import AUDIENCE, CALLERS, ISSUER

TLS_CERT, TLS_KEY = "cert.pem", "key.pem"
NJS_MASK = f"""
async function mask(request) {{
    const reply = await request.subrequest("/upstream" + request.uri);
    const documents = JSON.parse(reply.responseText);
    documents.forEach(each => {{ {" ".join(f"delete each.{name};" for name in HIDDEN)} }});
    request.return(reply.status, JSON.stringify(documents));
}}
export default {{ mask }};
"""


def docgate(case: Case, port: int, upstream_url: str, key_file: Path) -> str:
    references = f'schema.orders.references.{REFERENCE} = "users"' if case.join else ""
    tls = f'tls = {{ cert_file = "{TLS_CERT}", key_file = "{TLS_KEY}" }}' if case.http2 else ""
    api = f"[upstream.api]{case.backend.api}" if case.backend and case.backend.api else ""
    return f"""
        listen = "127.0.0.1:{port}"
        workers = 1
        log.decisions = "{"decisions.log" if case.logs else "off"}"
        policy.files = "policy.json"
        {tls}
        [[issuer]]
        issuer = "{ISSUER}"
        audience = "{AUDIENCE}"
        public_key_file = '{key_file}'
        [[upstream]]
        url = "{upstream_url}"
        dialect = "{case.backend.dialect if case.backend else "restheart"}"
        collections = "{case.backend.prefix if case.backend else ""}/{{collection}}"
        {references}
        {api}
    """


def nginx(http: str, connections: int, module: Path | None = None) -> str:
    """With no master process, so that one process holds all its time and memory."""
    spools = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    return f"""
        {f'load_module "{module}";' if module else ""}
        daemon off;
        master_process off;
        pid nginx.pid;
        events {{ worker_connections {connections}; }}
        http {{
            {" ".join(f"{name}_temp_path spool;" for name in spools)}
            access_log off;
            default_type application/json;
            keepalive_requests 100000000;
            client_body_buffer_size 64k;
            {http}
        }}
    """


def static_upstream(port: int) -> str:
    """A request with X-Probe goes round once more, since only then can its body be logged."""
    http = f"""
        open_file_cache max=16;
        sendfile on;
        tcp_nopush on;
        log_format seen escape=json '{{"query":"$args","body":"$request_body"}}';
        server {{
            listen 127.0.0.1:{port} backlog=2048;
            root files;
            # docgate's own checks: the collection has documents, and none matches a probe.
            location ~ /_size$ {{
                default_type application/json;
                if ($args) {{ return 200 '{{"_size":0}}'; }}
                return 200 '{{"_size":1}}';
            }}
            location = /memberships {{
                if ($arg_page ~ "^[2-9]") {{ return 200 '[]'; }}
            }}
            location / {{
                proxy_set_header X-Probe "";
                if ($http_x_probe) {{
                    access_log seen.jsonl seen;
                    proxy_pass http://127.0.0.1:{port};
                    break;
                }}
                if ($request_method = POST) {{ return 201; }}
            }}
        }}
    """
    # Every contender of a group keeps its connections open at once.
    return nginx(http, 8192)


def nginx_proxy(port: int, upstream: int, njs: Path | None) -> str:
    plain = "location / { proxy_pass http://api; }"
    masking = """
        js_import mask.js;
        subrequest_output_buffer_size 128k;
        location / { js_content mask.mask; }
        location /upstream/ { internal; proxy_pass http://api/; }
    """
    # The pool and the backlog hold all 640 connections, so that none is reopened or kept waiting.
    http = f"""
        upstream api {{
            server 127.0.0.1:{upstream};
            keepalive 1024;
            keepalive_requests 100000000;
        }}
        server {{
            listen 127.0.0.1:{port} backlog=2048;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_buffering off;
            proxy_buffer_size 128k;
            proxy_buffers 4 128k;
            {masking if njs else plain}
        }}
    """
    # Enough for 640 on each side. They are allocated at the start, so more would only cost memory.
    return nginx(http, 2048, njs)


def haproxy(port: int, upstream: int, key_file: Path) -> str:
    claim = "var(txn.token),jwt_payload_query"
    return f"""
        global
            nbthread 1
            maxconn 1000
        defaults
            mode http
            timeout connect 5s
            timeout client 60s
            timeout server 60s
            http-reuse always
        listen gateway
            bind 127.0.0.1:{port}
            http-request set-var(txn.token) http_auth_bearer
            http-request set-var(txn.now) date
            http-request deny unless {{ var(txn.token),jwt_verify(RS256,"{key_file}") -m int 1 }}
            http-request deny unless {{ {claim}('$.iss') -m str {ISSUER} }}
            http-request deny unless {{ {claim}('$.aud') -m str {AUDIENCE} }}
            http-request deny unless {{ {claim}('$.exp','int'),sub(txn.now) -m int gt 0 }}
            http-request deny unless {{ {claim}('$.roles[0]') -m str user }}
            http-request deny unless METH_GET {{ path_beg /orders }}
            server api 127.0.0.1:{upstream}
    \n"""


def bridge(port: int, contender: int) -> str:
    """HAProxy, which gives each of wrk's connections one of its own over TLS and HTTP/2. h2load
    would not do: it sends the same headers, and so the same token, with every request."""
    tls = f"ssl verify required ca-file {TLS_CERT} ciphersuites TLS_AES_128_GCM_SHA256"
    return f"""
        global
            nbthread 1
            maxconn 1000
        listen bridge
            mode http
            timeout connect 5s
            timeout client 60s
            timeout server 60s
            retries 0
            http-reuse never
            bind 127.0.0.1:{port}
            server contender 127.0.0.1:{contender} {tls} ssl-min-ver TLSv1.3 alpn h2 proto h2
    \n"""


def enforcing_restheart(certificate: bytes) -> str:
    """Overrides for `restheart -o`: docgate's rules on orders, for the benchmark's tokens."""
    own = json.dumps({"owner": "@user.sub"})
    orders, order = "path-template('/{db}/orders')", "path-template('/{db}/orders/{id}')"
    rules = {
        f"({orders} or {order}) and method(GET)": {"readFilter": own},
        f"{order} and method(PATCH)": {"writeFilter": own},
    }
    permissions = [
        {"role": "user", "predicate": predicate, "priority": 1, "mongo": mongo}
        for predicate, mongo in rules.items()
    ]
    overrides = {
        # With JWT as the only mechanism, a refusal is an empty 200, which wrk would count.
        "/basicAuthMechanism/enabled": True,
        "/tokenBasicAuthMechanism/enabled": False,
        # These issue tokens, and do not start with RS256.
        "/jwtTokenManager/enabled": False,
        "/authTokenService/enabled": False,
        "/oauthAuthorizationService/enabled": False,
        "/mongoRealmAuthenticator/create-user": False,
        "/mongoAclAuthorizer/enabled": False,
        "/jwtAuthenticationMechanism/enabled": True,
        "/jwtConfigProvider/algorithm": "RS256",
        "/jwtConfigProvider/key": base64.b64encode(certificate).decode(),
        "/jwtConfigProvider/issuer": ISSUER,
        "/jwtConfigProvider/audience": AUDIENCE,
        "/fileAclAuthorizer": {"enabled": True, "permissions": permissions},
    }
    return "\n".join(f"{path}: {json.dumps(value)}" for path, value in overrides.items())


def envoy(port: int, upstream: int, jwks: str, http2: bool) -> object:
    """JSON, for `envoy --config-path`."""
    jwt_authn = "envoy.filters.http.jwt_authn"
    provider = {
        "issuer": ISSUER,
        "audiences": [AUDIENCE],
        "local_jwks": {"inline_string": jwks},
        "jwt_cache_config": {"jwt_cache_size": 2 * CALLERS},
        "payload_in_metadata": "claims",
    }
    authentication = {
        "providers": {"bench": provider},
        "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "bench"}}],
    }
    has_role = {
        "filter": jwt_authn,
        "path": [{"key": "claims"}, {"key": "roles"}],
        "value": {"list_match": {"one_of": {"string_match": {"exact": "user"}}}},
    }
    reads_orders = [
        {"url_path": {"path": {"prefix": "/orders"}}},
        {"header": {"name": ":method", "string_match": {"exact": "GET"}}},
    ]
    rule = {
        "permissions": [{"and_rules": {"rules": reads_orders}}],
        "principals": [{"sourced_metadata": {"metadata_matcher": has_role}}],
    }
    route = {"match": {"prefix": "/"}, "route": {"cluster": "api", "timeout": "0s"}}
    manager = {
        "stat_prefix": "bench",
        "codec_type": "HTTP2" if http2 else "AUTO",
        "generate_request_id": False,
        "route_config": {"virtual_hosts": [{"name": "api", "domains": ["*"], "routes": [route]}]},
        "http_filters": [
            envoy_filter("http.jwt_authn", "JwtAuthentication", authentication),
            envoy_filter("http.rbac", "RBAC", {"rules": {"policies": {"read": rule}}}),
            envoy_filter("http.router", "Router", {"dynamic_stats": False}),
        ],
    }
    filters = [envoy_filter("network.http_connection_manager", "HttpConnectionManager", manager)]
    chain = {"filters": filters, **({"transport_socket": envoy_tls()} if http2 else {})}
    endpoints = [{"lb_endpoints": [{"endpoint": envoy_address(upstream)}]}]
    return {
        "stats_config": {"stats_matcher": {"reject_all": True}},
        "static_resources": {
            "listeners": [{**envoy_address(port), "filter_chains": [chain]}],
            "clusters": [
                {"name": "api", "load_assignment": {"cluster_name": "api", "endpoints": endpoints}}
            ],
        },
    }


def envoy_filter(name: str, message: str, settings: Mapping[str, object]) -> object:
    kind = f"type.googleapis.com/envoy.extensions.filters.{name}.v3.{message}"
    return {"name": f"envoy.filters.{name}", "typed_config": {"@type": kind, **settings}}


def envoy_tls() -> object:
    kind = "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext"
    files = {"certificate_chain": {"filename": TLS_CERT}, "private_key": {"filename": TLS_KEY}}
    context = {"tls_certificates": [files], "alpn_protocols": ["h2"]}
    return {"name": "tls", "typed_config": {"@type": kind, "common_tls_context": context}}


def envoy_address(port: int) -> dict[str, object]:
    return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}
