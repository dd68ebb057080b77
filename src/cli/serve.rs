//! `forebay serve`

use tokio::signal::unix::{SignalKind, signal};

use crate::config::{Flags, MemoryBound, Settings};
use crate::daemon::workers;
use crate::daemon::{self, Daemon, OldProcess, Signals, warn_if_above_the_limit};
use crate::http::descriptors;

/// If the limit on descriptors allows fewer viewers than this, a warning is logged even with default settings.
const ENOUGH_VIEWERS: u64 = 10_000;

pub fn run(flags: &Flags) -> anyhow::Result<()> {
    let old = OldProcess::find()?;
    let outcome = serve(flags, old.as_ref());
    if let (Err(error), Some(old)) = (&outcome, old) {
        old.report_failure(error);
    }
    outcome
}

fn serve(flags: &Flags, old: Option<&OldProcess>) -> anyhow::Result<()> {
    let loaded = daemon::load_settings(flags)?;
    let settings = &loaded.settings;
    if old.is_none() {
        warn_if_above_the_limit(&MemoryBound::of(settings), 0);
    }
    // The workers are threads of their own. These write to the disks, and run the admin listener.
    let threads = settings.disks.len().clamp(1, settings.workers.0.0);
    workers::run(Some(threads), async |stop| {
        let reload = Some(signal(SignalKind::hangup())?);
        let upgrade = Some(signal(SignalKind::user_defined2())?);
        let daemon = Daemon::start(flags, &loaded, old).await?;
        if settings.links.is_empty() && !settings.ndn.is_on() {
            tracing::warn!("there is no origin, so every request gets 404; give --origin URL, or a [[link]]");
        }
        if settings.disks.is_empty() {
            tracing::info!("there is no store, so only RAM holds content; give --store PATH, or a [[disk]]");
        }
        let room = descriptors::Use::Viewer.ceiling();
        let wanted = settings.http.max_connections.0;
        // The operator did not choose the default, and it is above many machines' limit.
        let is_default = wanted == Settings::default().http.max_connections.0;
        if room < if is_default { ENOUGH_VIEWERS } else { wanted as u64 } {
            tracing::warn!(
                "the limit of {} open file descriptors leaves room for fewer than {room} viewers, and \
                 http.max_connections is {wanted}; raise the hard limit (ulimit -Hn, or LimitNOFILE for systemd)",
                descriptors::limit()
            );
        }
        for address in &daemon.viewers.addresses {
            tracing::info!("serving viewers on http://{address}");
        }
        for address in &daemon.tls_addresses {
            tracing::info!("serving viewers on https://{address}");
        }
        for address in &daemon.http3_addresses {
            tracing::info!("serving viewers over HTTP/3 on udp://{address}");
        }
        for address in &daemon.ndn.addresses {
            tracing::info!("serving NDN on {address}");
        }
        for address in &daemon.admin.addresses {
            tracing::info!(
                "serving metrics on http://{address}/metrics, and the status page on http://{address}/"
            );
        }
        daemon.run(Signals { stop_now: workers::stop_again(stop.clone()), stop, reload, upgrade }).await;
        tracing::info!("stopped");
        Ok(())
    })
}
