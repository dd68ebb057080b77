//! The kind of SSD that a plan buys.

use crate::config::DiskSettings;
use crate::lab::plan::format;

pub const SECONDS_PER_DAY: f64 = 86_400.0;

/// A drive's endurance is stated for this many years.
pub const WARRANTY_YEARS: f64 = 5.0;

#[derive(Clone, Copy)]
pub struct Drive {
    pub bytes: f64,
    pub bits_per_second: f64,
    pub writes_per_day: f64,
}

impl Drive {
    /// The most that one router takes.
    pub(super) fn most_bytes(self) -> f64 {
        DiskSettings::MAX_COUNT as f64 * self.bytes
    }

    /// Rounds the size of a store up to three significant digits, unless that takes another drive.
    pub(super) fn rounded(self, bytes: f64) -> f64 {
        let rounded = format::rounded_up(bytes.max(DiskSettings::MIN_BYTES as f64));
        rounded.min((bytes / self.bytes - 1e-9).ceil().max(1.0) * self.bytes)
    }

    /// How long drives of `bytes` in all last at this mean rate of writes. `None` if nothing is written.
    pub(super) fn lifetime_years(self, bytes: f64, written_bits_per_second: f64) -> Option<f64> {
        let allowed = bytes * self.writes_per_day * 8.0 / SECONDS_PER_DAY;
        (written_bits_per_second >= 1.0).then(|| WARRANTY_YEARS * allowed / written_bits_per_second)
    }

    /// Divides `bytes` evenly over as many drives as the size or the traffic needs.
    pub(super) fn disks(self, bytes: f64, bits_per_second: f64) -> Result<Vec<DiskSettings>, String> {
        let Drive { bytes: drive_bytes, bits_per_second: drive_speed, .. } = self;
        let for_size = (bytes / drive_bytes).ceil();
        let for_speed = (bits_per_second / drive_speed).ceil();
        let count = for_size.max(for_speed).max(1.0);
        let most = DiskSettings::MAX_COUNT;
        if count > most as f64 {
            let [need, each] = if for_size > for_speed {
                [bytes, drive_bytes].map(format::size)
            } else {
                [bits_per_second, drive_speed].map(format::rate)
            };
            return Err(format!(
                "{need} takes {count} drives of {each}, and one router has at most {most}; plan for one router's share, or give another --drive-size or --drive-speed"
            ));
        }
        let size = crate::config::Size(((bytes / count).round() as u64).max(DiskSettings::MIN_BYTES));
        Ok(vec![DiskSettings { size: Some(size), ..DiskSettings::default() }; count as usize])
    }
}
