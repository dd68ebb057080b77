//! Reads single values from the XML in which S3 and STS answer.

use quick_xml::events::Event;
use quick_xml::{Reader, escape};

/// The text of the first element with this name. The document may be cut short after that element.
pub fn text_of(document: &[u8], element: &str) -> Option<String> {
    let document = String::from_utf8_lossy(document);
    let mut reader = Reader::from_str(&document);
    loop {
        match reader.read_event().ok()? {
            Event::Start(start) if start.local_name().as_ref() == element => {
                let span = reader.read_to_end(start.name()).ok()?;
                // The reader's positions leave out a byte-order mark.
                let text =
                    document.trim_start_matches('\u{feff}').get(span.start as usize..span.end as usize)?;
                return Some(escape::unescape(text.trim()).ok()?.into());
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}

/// Like [`text_of`], for a value that is safe to log: one short word, such as an error's code or a region.
pub fn word_of(document: &[u8], element: &str) -> Option<String> {
    text_of(document, element).filter(|text| is_word(text))
}

pub fn is_word(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_value_is_read_whole_or_not_at_all(value in "[a-z+/=<&é]{1,20}", mark in "\u{feff}?", cut in 0..120usize) {
            let escaped = escape::escape(value.as_str());
            let document = format!("{mark}<?xml version=\"1.0\"?>\n<E xmlns=\"a\"><Codes/><Code>\n {escaped}</Code></E>");
            prop_assert_eq!(text_of(document.as_bytes(), "Code"), Some(value.clone()));
            let start = &document.as_bytes()[..cut.min(document.len())];
            prop_assert!(text_of(start, "Code").is_none_or(|text| text == value));
        }

        #[test]
        fn a_word_is_one_line_whatever_the_document(document in "(<Code>|</Code>|<|>|&|&#10;|\n|a|é){0,8}") {
            let word = word_of(document.as_bytes(), "Code");
            prop_assert!(word.is_none_or(|word| word.bytes().all(|byte| byte == b'a')));
        }
    }
}
