//! `/metrics`, `/healthz` and `/readyz`, on a thread that the shards never wait for.

mod families;
mod http;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use prometheus_client::encoding::text::encode;
use prometheus_client::registry::Registry;

use super::Stats;
use crate::config::Config;
use families::Families;
pub use http::HttpServer;
use http::{Response, Status};

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Serves until the result is dropped.
pub fn serve(listener: TcpListener, stats: Arc<Stats>, config: &Config) -> io::Result<HttpServer> {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(Families::new(Arc::clone(&stats), config)));
    HttpServer::start(listener, move |path| match path {
        "/metrics" => {
            let mut body = String::new();
            match encode(&mut body, &registry) {
                Ok(()) => Response { status: Status::Ok, content_type: OPENMETRICS, body },
                Err(_) => Response::text(Status::Unavailable, "cannot encode the metrics"),
            }
        }
        "/healthz" => Response::text(Status::Ok, "ok"),
        "/readyz" if stats.is_ready() => Response::text(Status::Ok, "ready"),
        "/readyz" => Response::text(Status::Unavailable, stats.why_not_ready()),
        _ => Response::text(Status::NotFound, "try /metrics, /healthz or /readyz"),
    })
}
