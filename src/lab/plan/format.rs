//! Formats figures for reports: in decimal units, with three significant digits.

fn rounded(value: f64) -> String {
    let text = format!("{value:.*}", (2.0 - value.abs().max(1e-9).log10().floor()).clamp(0.0, 9.0) as usize);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

fn scaled(value: f64, units: &[&str]) -> String {
    let power = (((value * 1.0005).max(1.0).log10() / 3.0) as usize).min(units.len() - 1);
    format!("{} {}", rounded(value / 1000f64.powi(power as i32)), units[power]).trim_end().into()
}

/// The least number with three significant digits that is not below `value`.
pub fn rounded_up(value: f64) -> f64 {
    let step = 10f64.powf(value.max(100.0).log10().floor() - 2.0);
    ((value / step - 1e-6).ceil() * step).abs()
}

pub fn size(bytes: f64) -> String {
    scaled(bytes, &["B", "kB", "MB", "GB", "TB", "PB", "EB", "ZB"])
}

pub fn rate(bits_per_second: f64) -> String {
    scaled(bits_per_second, &["b/s", "kb/s", "Mb/s", "Gb/s", "Tb/s", "Pb/s"])
}

/// Formats a count, or an amount of money, which has no currency here.
pub fn count(number: f64) -> String {
    if number.abs() >= 999_500.0 {
        return scaled(number, &["", "thousand", "million", "billion", "trillion"]);
    }
    let text = rounded(number);
    if number >= 999.5 { format!("{},{}", &text[..text.len() - 3], &text[text.len() - 3..]) } else { text }
}

pub fn several(number: f64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if count(number) == "1" { "" } else { "s" })
}

pub fn percent(share: f64) -> String {
    match share * 100.0 {
        percent if percent.is_nan() => "-".into(),
        small @ 1e-9..0.95 => format!("{}%", rounded(small)),
        percent => format!("{:.1}%", percent.max(0.0) + 0.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_digits_and_no_more() {
        assert_eq!([0.0, 999.7, 1536e6, 1e13].map(size), ["0 B", "1 kB", "1.54 GB", "10 TB"]);
        assert_eq!([0.0304, 999.6, 12_345.6, 7.5e6].map(count), ["0.0304", "1,000", "12,346", "7.5 million"]);
        assert_eq!([0.4367, 0.00748, -1e-17, f64::NAN].map(percent), ["43.7%", "0.748%", "0.0%", "-"]);
    }
}
