//! Sends a command to a running router's admin listener.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;

use crate::config::Flags;
use crate::daemon;
use crate::daemon::workers;
use crate::http::root_cause;

/// This is longer than a router waits for its disks.
const TIMEOUT: Duration = Duration::from_secs(90);

#[derive(clap::Args)]
pub struct Remote {
    /// The router's settings file, for its admin address and token
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The router's admin listener [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// The router's admin.token; FOREBAY_ADMIN_TOKEN keeps it out of the process list
    #[arg(long)]
    token: Option<String>,
    /// How long the router may take to begin its answer.
    #[arg(skip = TIMEOUT)]
    pub timeout: Duration,
}

/// The lines of a successful response.
pub struct Lines {
    body: Incoming,
    unread: Vec<u8>,
}

impl Remote {
    /// Sends a command whose response is one line of JSON.
    pub fn command(&self, target: &str, body: String, what: &str) -> anyhow::Result<serde_json::Value> {
        let answer = workers::run(Some(1), async |stop| {
            tokio::select! {
                answer = async { self.post(target, body).await?.next().await } => answer,
                () = stop => bail!("interrupted; the {what} may or may not have happened"),
            }
        })?;
        Ok(answer.and_then(|line| serde_json::from_str(&line).ok()).unwrap_or_default())
    }

    /// Runs `view` until it ends or is interrupted.
    pub fn watch(view: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
        workers::run(Some(1), async |stop| {
            tokio::select! {
                outcome = view => outcome,
                () = stop => Ok(()),
            }
        })
    }

    /// Gets a response that is one line of JSON.
    pub async fn get_line(&self, target: &str) -> anyhow::Result<String> {
        self.get(target).await?.next().await?.context("the answer is not that of a forebay admin listener")
    }

    pub async fn get(&self, target: &str) -> anyhow::Result<Lines> {
        self.send(Method::GET, target, String::new()).await
    }

    pub async fn post(&self, target: &str, body: String) -> anyhow::Result<Lines> {
        self.send(Method::POST, target, body).await
    }

    async fn send(&self, method: Method, target: &str, body: String) -> anyhow::Result<Lines> {
        let admin =
            self.admin.as_ref().map(|admin| admin.trim_start_matches("http://").trim_end_matches('/').into());
        let flags = Flags { config: self.config.clone(), admin, ..Flags::default() };
        let admin = daemon::load_settings(&flags)?.settings.admin;
        let mut address =
            admin.listen.first().context("admin.listen is empty, so the router takes no commands")?.0;
        if address.ip().is_unspecified() {
            let loopback =
                if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() };
            address.set_ip(loopback);
        }
        let mut request = Request::builder().method(method).uri(format!("http://{address}{target}"));
        if let Some(token) = self.token.as_ref().or(Some(&admin.token.0)).filter(|token| !token.is_empty()) {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request =
            request.body(Full::new(Bytes::from(body))).context("the token is not one line of text")?;
        let sending = Client::builder(TokioExecutor::new()).build_http().request(request);
        let response = tokio::time::timeout(self.timeout, sending)
            .await
            .with_context(|| format!("{address} does not answer"))?;
        let response = response.map_err(|error| {
            anyhow!(
                "cannot reach a router at {address}: {}; name its admin listener with --admin",
                root_cause(&error)
            )
        })?;
        let status = response.status();
        let mut lines = Lines { body: response.into_body(), unread: Vec::new() };
        if !status.is_success() {
            let mut why = Vec::new();
            while let Some(line) = lines.next().await?.filter(|_| why.len() < 20) {
                why.push(line);
            }
            if status == StatusCode::UNAUTHORIZED {
                why.push(
                    "give the token that the router has now with --token, even if the file has a new one"
                        .into(),
                );
            }
            bail!("{address} answered {status}: {}", why.join("\n"));
        }
        Ok(lines)
    }
}

impl Lines {
    pub async fn next(&mut self) -> anyhow::Result<Option<String>> {
        const MAX_LINE_BYTES: usize = 4 << 20;
        loop {
            if let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
                let line: Vec<_> = self.unread.drain(..=end).collect();
                return Ok(Some(String::from_utf8_lossy(&line).trim_end().into()));
            }
            let frame = tokio::time::timeout(TIMEOUT, self.body.frame())
                .await
                .context("the router has gone silent")?;
            let Some(frame) = frame.filter(|_| self.unread.len() < MAX_LINE_BYTES) else { return Ok(None) };
            self.unread.extend(frame.context("the router broke off")?.into_data().unwrap_or_default());
        }
    }
}
