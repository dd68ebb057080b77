//! Notifies systemd that the service is ready or stopping, or has a new main process. Does nothing without `NOTIFY_SOCKET`.

use sd_notify::NotifyState;

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot reach systemd at NOTIFY_SOCKET: {error}");
    }
}

pub fn ready() {
    notify(&[NotifyState::Ready]);
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// systemd listens only to the main process, so the old one has to say this, and nothing afterwards.
pub fn hand_over_to(pid: u32) {
    notify(&[NotifyState::MainPid(pid), NotifyState::Ready]);
}
