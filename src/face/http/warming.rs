//! Pushes a URL into the store, as a viewer without headers would ask for it.

use http::{Response, StatusCode};

use super::caching::attributes;
use super::routes::Target;
use super::server::Server;
use super::upstream::OriginBody;
use super::viewer::Viewer;
use crate::router::Found;

impl Server {
    /// Returns the object's length. `pace` is awaited with the size of each piece that the store lacked.
    pub async fn push<Paced: Future<Output = ()>>(
        &self,
        target: Target,
        pace: impl FnMut(usize) -> Paced,
    ) -> Result<u64, String> {
        let request = Viewer::new(http::Request::new(()).into_parts().0, target, None).question();
        let (status, located) =
            match self.router.find(&request).await.map_err(|failure| failure.to_string())? {
                Found::Object(located) => {
                    (attributes::decode(&located.object.description().attributes).0, Some(located))
                }
                Found::Private(answer) => {
                    let answer = answer.and_then(|answer| answer.downcast::<Response<OriginBody>>().ok());
                    (answer.map_or(StatusCode::OK, |answer| answer.status()), None)
                }
            };
        if status != StatusCode::OK {
            return Err(format!("the origin answered {status}"));
        }
        let located = located.ok_or("the origin's headers do not let a shared cache keep it")?;
        let object = located.object.clone();
        self.router.push(located, &request, pace).await.map_err(|error| error.to_string())?;
        Ok(object.length())
    }
}
