//! nginx in front of a gateway.

use std::fs;
use std::net::TcpListener;
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::{Client, Gateway, PATIENCE, server};

/// With `proxy_cache`, and otherwise its defaults.
pub struct Nginx {
    pub client: Client,
    process: Child,
    _folder: TempDir,
}

impl Nginx {
    /// nginx cannot choose a port, and another test may take the one that was free.
    pub fn before(gateway: &Gateway) -> Self {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let folder = TempDir::new().unwrap();
            let (pid, log) = (folder.path().join("pid"), folder.path().join("log"));
            let mut nginx = Self::spawn(folder, &gateway.url());
            while nginx.process.try_wait().unwrap().is_none() && Instant::now() < deadline {
                // It is written once nginx listens.
                if pid.exists() {
                    return nginx;
                }
                sleep(Duration::from_millis(10));
            }
            let log = fs::read_to_string(log).unwrap_or_default();
            assert!(log.contains("could not bind"), "nginx did not start: {log}");
        }
    }

    fn spawn(folder: TempDir, gateway: &str) -> Self {
        let free = TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr());
        let address = free.unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"]
            .map(|module| format!("{module}_temp_path {module};"))
            .join("\n");
        // `user` counts only for root, for whom the default group may not exist.
        let config = format!(
            "user root; daemon off; master_process off; pid pid; error_log log; events {{}}
            http {{
                access_log off;
                {temporary}
                proxy_cache_path cache keys_zone=answers:1m;
                server {{
                    listen {address};
                    location / {{
                        proxy_pass {gateway};
                        proxy_cache answers;
                        add_header X-Cache $upstream_cache_status always;
                    }}
                }}
            }}"
        );
        fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let process = Command::new(server("DOCGATE_TEST_NGINX"))
            .args(["-e", "log", "-c", "nginx.conf", "-p"])
            .arg(folder.path())
            .spawn()
            .unwrap();
        Self {
            client: Client::new(&format!("http://{address}")),
            process,
            _folder: folder,
        }
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
