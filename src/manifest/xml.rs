//! A bounded tree of XML elements, by their local names.

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, escape};

use super::Broken;

const MAX_DEPTH: usize = 32;

const MALFORMED: Broken = Broken("it is not well-formed XML");

#[derive(Default)]
pub struct Element {
    pub name: String,
    /// As it stands in the document.
    raw_text: String,
    attributes: Vec<(String, String)>,
    children: Vec<Element>,
}

impl Element {
    /// Keeps only elements with these `names`, and of them and their attributes at most `max_nodes`.
    pub fn read(text: &str, names: &[&str], max_nodes: usize) -> Result<Self, Broken> {
        let (mut reader, mut open, mut nodes) = (Reader::from_str(text), vec![Self::default()], 0);
        loop {
            let event = reader.read_event().map_err(|_| MALFORMED)?;
            if let Event::Start(start) | Event::Empty(start) = &event {
                let element = Self::of(start)?;
                nodes += if names.contains(&&*element.name) { 1 + element.attributes.len() } else { 0 };
                open.push(element);
            }
            if open.len() > MAX_DEPTH || nodes > max_nodes {
                return Err(Broken("it has too many elements, or nests them too deeply"));
            }
            let text = &mut open.last_mut().ok_or(MALFORMED)?.raw_text;
            match event {
                Event::Text(piece) => text.push_str(piece.as_ref()),
                Event::GeneralRef(name) => text.push_str(&format!("&{};", name.as_ref() as &str)),
                Event::CData(piece) => text.push_str(&escape::escape(piece.as_ref() as &str)),
                Event::End(_) | Event::Empty(_) => {
                    let mut done = open.pop().filter(|done| names.contains(&&*done.name));
                    done.iter_mut().for_each(|done| done.children.shrink_to_fit());
                    open.last_mut().ok_or(MALFORMED)?.children.extend(done);
                }
                Event::Eof => {
                    return open
                        .pop()
                        .filter(|_| open.is_empty())
                        .and_then(|mut it| it.children.pop())
                        .ok_or(MALFORMED);
                }
                _ => {}
            }
        }
    }

    fn of(start: &BytesStart) -> Result<Self, Broken> {
        let mut attributes = Vec::new();
        // The check for repeated names takes quadratic time.
        for attribute in start.attributes().with_checks(false).take(64) {
            let attribute = attribute.map_err(|_| MALFORMED)?;
            let value = escape::unescape(&attribute.value).map_err(|_| MALFORMED)?;
            attributes.push((attribute.key.local_name().as_ref().into(), value.into()));
        }
        attributes.shrink_to_fit();
        Ok(Self { name: start.local_name().as_ref().into(), attributes, ..Self::default() })
    }

    pub fn text(&self) -> Result<String, Broken> {
        escape::unescape(self.raw_text.trim()).map(String::from).map_err(|_| MALFORMED)
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub fn all(&self, name: &'static str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn first(&self, name: &'static str) -> Option<&Self> {
        self.all(name).next()
    }
}
