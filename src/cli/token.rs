//! `forebay token`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::process;
use crate::config::{Flags, units};
use crate::daemon;
use crate::http::{Routes, Token, UrlArgument, encode_path};
use crate::runtime::Timestamp;

#[derive(clap::Args)]
pub struct Args {
    /// The URL or path that the viewer will open, such as a playlist's
    #[arg(value_name = "URL")]
    url: String,
    /// The path prefix that the token covers [default: the URL's directory]
    #[arg(long, value_name = "PATH")]
    prefix: Option<String>,
    /// How long the token is valid
    #[arg(long, value_name = "TIME", default_value = "6h", value_parser = units::lifetime)]
    valid: Duration,
    /// The settings file; the first of the route's token_keys signs
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the token, its expiry and the URL as JSON, instead of the URL alone
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let settings =
        daemon::load_settings(&Flags { config: args.config.clone(), ..Flags::default() })?.settings;
    ensure!(!settings.routes.is_empty(), "there is no route; name the router's settings with --config");
    let url: UrlArgument = args.url.parse().map_err(anyhow::Error::msg)?;
    let targets = Routes::new(&settings.routes).targets_of(&url).map_err(anyhow::Error::msg)?;
    let target = targets.iter().find(|target| !target.route.settings.token_keys.is_empty());
    let target = target.with_context(|| format!("the route of {} has no token_keys", url.target.path()))?;

    let path = target.path_and_query.path();
    let directory = || path.rsplit_once('/').map_or(String::new(), |(directory, _)| format!("{directory}/"));
    let prefix = args.prefix.as_deref().map_or_else(directory, encode_path);
    ensure!(Token::would_cover(&prefix, path), "the prefix {prefix} does not cover {path}");
    let expires = Timestamp::now().plus(args.valid).0.div_ceil(1000);
    let token = Token::new(&target.route.settings.token_keys[0], &prefix, expires);
    let url = format!("{}{}{}", url.site, token.segment(), target.path_and_query);
    if args.json {
        process::print_json(
            &serde_json::json!({ "token": token.to_string(), "prefix": prefix, "expires": expires, "url": url }),
        )
    } else {
        process::print(url)
    }
}
