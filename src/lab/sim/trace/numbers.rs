//! Sizes and prices as spreadsheets write them: with marks between thousands, a decimal comma, a unit or a currency.

use crate::config::{Amount, units};

/// Gives a number a decimal point, and no other points or commas. A single mark before three digits could mean either,
/// so then `is_decimal` decides, and may refuse to.
fn with_a_point(text: &str, is_decimal: impl FnOnce(char) -> Option<bool>) -> Option<String> {
    let marks: Vec<_> = text.char_indices().filter(|(_, it)| matches!(it, ',' | '.')).collect();
    let Some(&(at, last)) = marks.last() else { return Some(text.into()) };
    let (before, after) = (&text[..at], &text[at + 1..]);
    let may_be_thousands = after.bytes().take_while(u8::is_ascii_digit).count() == 3
        && (1..=3).contains(&before.len())
        && !before.starts_with('0');
    let last_is_decimal = match marks[..] {
        [_] if may_be_thousands => is_decimal(last)?,
        [_] => true,
        _ => marks[0].1 != last,
    };
    // `units` takes spaces between thousands, and checks the groups.
    let mark = if last_is_decimal { '.' } else { ' ' };
    Some(format!("{}{mark}{after}", before.replace([',', '.'], " ")))
}

/// `has_decimal_point` says that the file's writer uses a point for fractions.
pub fn size(text: &str, has_decimal_point: bool) -> Result<u64, String> {
    if let Ok(bytes) = text.parse() {
        return Ok(bytes);
    }
    let number = text.to_ascii_lowercase();
    let number = number.trim_end_matches("bytes").trim_end_matches("byte");
    let is_in_bytes = !number.contains(['k', 'm', 'g', 't', 'p', 'e']);
    let is_decimal = |mark| match mark {
        _ if is_in_bytes => Some(false),
        '.' => Some(true),
        _ => has_decimal_point.then_some(false),
    };
    let number = with_a_point(number, is_decimal).ok_or_else(|| {
        format!("expected a size in which the comma is not ambiguous, found {text:?}; give it in bytes")
    })?;
    units::size(&number).map_err(|_| format!("expected a size such as 1048576 or 1.5 MB, found {text:?}"))
}

pub fn price(text: &str, has_decimal_point: bool) -> Result<f64, String> {
    let number = text.trim_matches(|it: char| it.is_whitespace() || "$€£¥".contains(it));
    with_a_point(number, |mark| Some(mark == '.' || !has_decimal_point))
        .and_then(|number| units::between(&number, 0.0, Amount::MAX.0).ok())
        .ok_or_else(|| format!("expected a number from 0 to {} as the price, found {text:?}", Amount::MAX.0))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn units_and_decimal_marks() {
        for text in [
            "1.5 MB",
            "1,5MB",
            "1.500 MB",
            "1.500,0 kB",
            "1,500.0 KB",
            "1.5E+06",
            "1,500,000 bytes",
            "1500000,00",
        ] {
            assert_eq!(size(text, false), Ok(1_500_000), "{text}");
        }
        assert_eq!(size("1,500 kB", true), Ok(1_500_000));
        assert!(size("1,500 kB", false).unwrap_err().contains("ambiguous"));
        assert!(["1,50,0", "1.5", "1,,000", "1 00"].iter().all(|text| size(text, true).is_err()));
        assert_eq!([price("$1,250", true), price("1,250 €", false)], [Ok(1250.0), Ok(1.25)]);
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn bytes_read_alike_with_any_mark_between_thousands(
            bytes in (1u32..50).prop_flat_map(|bits| 1u64..1 << bits),
            mark in "[,. '\u{a0}\u{202f}]",
            has_decimal_point: bool,
        ) {
            let digits = bytes.to_string();
            let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
            prop_assert_eq!(size(&groups.join(&mark), has_decimal_point), Ok(bytes));
        }

        #[test]
        fn any_text_gives_a_number_in_range_or_an_error(text in "[0-9,. 'é€e-]{0,10}[kMB]{0,2}", has_decimal_point: bool) {
            prop_assert!(size(&text, has_decimal_point).unwrap_or(0) <= 1 << 60);
            prop_assert!((0.0..=Amount::MAX.0).contains(&price(&text, has_decimal_point).unwrap_or(0.0)));
        }
    }
}
