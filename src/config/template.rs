//! Text with nginx's variables in it, as `secure_link` and `secure_link_md5` take it.

use std::fmt;

use super::serde_text::{read_from_text, write_as_text};
use super::spelling;
use super::values::{HIDDEN, secret};

#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    Text(String),
    /// A query parameter. Its name, like those of cookies and headers, is in lower case.
    Parameter(String),
    Cookie(String),
    Header(String),
    /// The path, decoded and normalized.
    Uri,
    /// Any directory that the path lies in. nginx has no such variable, and needs a regular expression for it.
    UriPrefix,
    Expires,
    ClientAddress,
    Host,
    Method,
    Scheme,
}

const VARIABLES: [(&str, Piece); 7] = [
    ("uri", Piece::Uri),
    ("uri_prefix", Piece::UriPrefix),
    ("secure_link_expires", Piece::Expires),
    ("remote_addr", Piece::ClientAddress),
    ("host", Piece::Host),
    ("request_method", Piece::Method),
    ("scheme", Piece::Scheme),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Template {
    text: String,
    pub pieces: Vec<Piece>,
}

/// A template that holds a secret, and so is hidden in all output.
#[derive(Clone, PartialEq)]
pub struct SecretTemplate(pub Vec<Piece>);

impl fmt::Debug for SecretTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HIDDEN)
    }
}

/// An error names a variable by its position, since a secret may run into its name.
fn pieces(text: &str) -> Result<Vec<Piece>, String> {
    let mut parts = text.split('$');
    let mut pieces = vec![Piece::Text(parts.next().unwrap_or_default().into())];
    for (part, position) in parts.zip(1..) {
        let name_end = part.find(|it: char| !it.is_ascii_alphanumeric() && it != '_').unwrap_or(part.len());
        let in_braces = part.strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let (name, rest) = in_braces.unwrap_or(part.split_at(name_end));
        let name = name.to_ascii_lowercase();
        let Some(variable) = variable(&name) else {
            let names = VARIABLES.map(|(name, _)| name);
            return Err(format!(
                "expected one of ${}, $arg_NAME, $cookie_NAME or $http_NAME as variable number {position}{}",
                names.join(", $"),
                spelling::hint(&name, names)
            ));
        };
        pieces.extend([variable, Piece::Text(rest.into())]);
    }
    pieces.retain(|piece| !matches!(piece, Piece::Text(text) if text.is_empty()));
    Ok(pieces)
}

fn variable(name: &str) -> Option<Piece> {
    match name.split_once('_') {
        Some((_, "")) => None,
        Some(("arg", name)) => Some(Piece::Parameter(name.into())),
        Some(("cookie", name)) => Some(Piece::Cookie(name.into())),
        Some(("http", name)) => Some(Piece::Header(name.replace('_', "-"))),
        _ => VARIABLES.into_iter().find(|(known, _)| *known == name).map(|(_, piece)| piece),
    }
}

read_from_text! {
    Template: |text| Ok(Template { text: text.into(), pieces: pieces(text)? });
    // Spaces at its ends are a part of what is hashed.
    SecretTemplate: |text| secret(text).and_then(|_| pieces(text)).map(SecretTemplate);
}

write_as_text! {
    Template: |template| &template.text;
    SecretTemplate: |template| format!("{template:?}");
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn variables_end_where_nginx_ends_them() {
        let text = |text: &str| Piece::Text(text.into());
        assert_eq!(
            pieces("$arg_MD5,${uri}key $http_user_agent.").unwrap(),
            [
                Piece::Parameter("md5".into()),
                text(","),
                Piece::Uri,
                text("key "),
                Piece::Header("user-agent".into()),
                text(".")
            ]
        );
    }

    #[test]
    fn an_error_gives_the_nearest_name_and_no_secret() {
        assert!(pieces("$uri$remote_adr").unwrap_err().ends_with("number 2; did you mean `remote_addr`?"));
        assert!(!pieces("$urihunter2").unwrap_err().contains("hunter2"));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn text_between_variables_is_kept_whole(texts in prop::collection::vec("[^$]{0,8}", 1..5)) {
            let spelled = pieces(&texts.join("${uri}")).unwrap().into_iter().map(|piece| match piece {
                Piece::Text(text) => text,
                other => format!("${other:?}"),
            });
            prop_assert_eq!(spelled.collect::<String>(), texts.join("$Uri"));
        }
    }
}
