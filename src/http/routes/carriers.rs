//! Where the requests of one route carry their tokens, so that those stay out of the cache key and the origin's request.
//!
//! Besides its own places, every kind of token may come in the first path segment or in forebay's cookie. Those are
//! what a playlist's relative URLs keep.

use http::{HeaderMap, header};

use super::{query, token};
use crate::config::{AuthSettings, Piece, RouteSettings};

#[derive(Default)]
pub struct Carriers {
    pub parameters: Vec<String>,
    /// nginx matches the names of parameters and cookies in either case.
    ignores_case: bool,
    cookies: Vec<String>,
    headers: Vec<String>,
}

impl Carriers {
    pub fn of(route: &RouteSettings) -> Self {
        let mut carriers = Self::default();
        if !route.token_keys.is_empty() {
            carriers.parameters.push(token::PARAMETER.into());
        }
        match &route.auth {
            None => {}
            Some(AuthSettings::SecureLink(settings)) => {
                carriers.ignores_case = true;
                for piece in &settings.link.pieces {
                    match piece {
                        Piece::Parameter(name) => carriers.parameters.push(name.clone()),
                        Piece::Cookie(name) => carriers.cookies.push(name.clone()),
                        Piece::Header(name) => carriers.headers.push(name.clone()),
                        _ => {}
                    }
                }
            }
            Some(AuthSettings::Jwt(settings)) => {
                carriers.parameters.push(settings.parameter.clone());
                carriers.cookies.push(settings.cookie.clone());
                carriers.headers.push(header::AUTHORIZATION.to_string());
            }
            Some(AuthSettings::Akamai(settings)) => {
                carriers.parameters.push(settings.parameter.clone());
                carriers.cookies.push(settings.parameter.clone());
            }
            // Only the service knows which cookie is the session's.
            Some(AuthSettings::Request(settings)) => {
                carriers.parameters.push(settings.parameter.clone());
                carriers.headers.extend([header::AUTHORIZATION.to_string(), header::COOKIE.to_string()]);
            }
        }
        carriers
    }

    fn is_among(&self, names: &[String], name: &[u8]) -> bool {
        names.iter().any(|own| {
            own.as_bytes() == name || self.ignores_case && own.as_bytes().eq_ignore_ascii_case(name)
        })
    }

    pub fn has_parameter(&self, name: &str) -> bool {
        self.is_among(&self.parameters, name.as_bytes())
    }

    pub fn has_header(&self, name: &str) -> bool {
        self.headers.iter().any(|own| own == name)
    }

    /// The value of the first token parameter in `query`.
    pub fn in_query<'a>(&self, query: &'a str) -> Option<&'a str> {
        query::parameters(query).find_map(|(name, value)| self.has_parameter(name).then_some(value))
    }

    /// The values of the cookies of the route's own kind of token.
    pub fn in_cookies<'a>(&self, request: &'a HeaderMap) -> impl Iterator<Item = &'a str> {
        token::cookie_values(request, |name| self.is_among(&self.cookies, name))
    }

    /// Removes the tokens from a request's headers, including forebay's cookie for other routes.
    pub fn remove_from(&self, request: &mut HeaderMap) {
        for name in &self.headers {
            request.remove(name);
        }
        token::remove_cookies(request, |name| {
            name == token::COOKIE.as_bytes() || self.is_among(&self.cookies, name)
        });
    }
}
