//! Writes a plan as a settings file for `forebay serve`.

use std::path::PathBuf;

use super::drive::Drive;
use crate::config::units::exact_size;
use crate::config::{HttpUrl, Settings};

/// The parts of a settings file that do not follow from the plan.
pub struct Deployment {
    pub origin: Option<HttpUrl>,
    pub store_directory: PathBuf,
}

impl Deployment {
    /// `purpose` ends the file's first comment.
    pub fn settings_file(
        &self,
        settings: &Settings,
        drive: Drive,
        purpose: &str,
    ) -> Result<String, toml::ser::Error> {
        let default = Settings::default();
        let Settings { ram, geometry, admission, disks, .. } = settings;
        let quoted = |text: String| toml::Value::String(text).to_string();
        let mut parts = vec![
            format!("# From `forebay plan size`, for {purpose}.\n"),
            "[http]\n# \"0.0.0.0:8080\" opens forebay to the network.\nlisten = [\"127.0.0.1:8080\"]\n"
                .into(),
            format!("[ram]\n{}", toml::to_string(ram)?),
        ];
        if *geometry != default.geometry {
            parts.push(format!("[geometry]\n{}", toml::to_string(geometry)?));
        }
        if *admission != default.admission {
            parts.push(format!("[admission]\n{}", toml::to_string(admission)?));
        }
        for (nth, bytes) in (1..).zip(disks.iter().filter_map(|disk| Some(disk.size?.0))) {
            let path = quoted(self.store_directory.join(format!("ssd{nth}/store")).display().to_string());
            // The budget is in multiples of the store, which may be smaller than its drive.
            let budget = drive.writes_per_day * drive.bytes / bytes as f64;
            let size = exact_size(bytes);
            let budget = budget.clamp(0.01, 1e6);
            parts.push(format!("[[disk]]\npath = {path}\nsize = \"{size}\"\nwrites_per_day = {budget:.2}\n"));
        }
        parts.push(match &self.origin {
            Some(url) => format!("[[link]]\nurl = {}\n", quoted(url.to_string())),
            None => "# [[link]]\n# url = \"http://origin.example:8000\"\n".into(),
        });
        Ok(parts.join("\n"))
    }
}
