//! Publishing, beside a plain INSERT.

use std::time::{Duration, Instant};

use super::Bench;
use crate::{
    pgbench,
    rig::{Rig, median},
    table::Goal,
};

impl Bench {
    /// Reports the rate of `publish()`, and returns that of the baseline.
    pub(super) async fn publish_by_sql(&mut self, rig: &Rig, what: &str) -> anyhow::Result<f64> {
        let (namespace, role) = (&rig.namespace, format!("{}_application", rig.namespace));
        self.servers.postgres.create_role(&role);
        rig.sql(&format!(
            "CREATE TABLE plain (id bigserial PRIMARY KEY, type text NOT NULL, data json NOT NULL, at timestamptz NOT NULL DEFAULT now());
             GRANT INSERT ON plain TO {role}; GRANT USAGE ON plain_id_seq TO {role};
             SELECT outbox.grant_publisher('{role}', '{namespace}')"
        ))
        .await;
        // The data is a bound parameter in both, as it is from an application, so each parses it every time.
        let (url, data) = (self.servers.postgres.url(&role, namespace), format!("--define=data={}", rig.payload));
        let rate = |statement: &str| pgbench::run(rig, &url, statement, &["--time=3", &data]);
        let (mut plain, mut ours) = (Vec::new(), Vec::new());
        for _ in 0..5 {
            plain.push(rate("INSERT INTO plain (type, data) VALUES ('order.created', :data)")?);
            ours.push(rate(&format!("SELECT outbox.publish('{namespace}', 'order.created', :data)"))?);
        }
        let plain = median(plain);
        self.table.row(what, median(ours), "/s", Some(("a plain INSERT", plain)), Goal::RatioAtLeast(0.55));
        Ok(plain)
    }

    pub(super) async fn publish(&mut self) -> anyhow::Result<()> {
        let rig = Rig::new(&self.servers).await?;
        let plain = self.publish_by_sql(&rig, "publish(), 16 clients").await?;
        drop(rig);

        let rig = Rig::new(&self.servers).await?;
        let (_dispatcher, api) = rig.api_dispatcher(&[]).await;
        let caller = api.as_admin(&rig);
        let post = || caller.post("/events?type=order.created").header("content-type", "application/json");
        let rate = request_rate(|| post().body(rig.payload.clone())).await?;
        self.table.row(
            "Publishing over HTTP, 64 clients",
            rate,
            "/s",
            Some(("a plain INSERT", plain)),
            Goal::RatioAtLeast(0.5),
        );
        Ok(())
    }
}

/// Has 64 clients send requests for eight seconds, and returns how many succeeded in a second.
pub(super) async fn request_rate(request: impl Fn() -> reqwest::RequestBuilder) -> anyhow::Result<f64> {
    const LENGTH: Duration = Duration::from_secs(8);
    let until = Instant::now() + LENGTH;
    let client = async || {
        let mut sent = 0;
        while Instant::now() < until {
            request().send().await?.error_for_status()?.bytes().await?;
            sent += 1;
        }
        anyhow::Ok(f64::from(sent) / LENGTH.as_secs_f64())
    };
    Ok(futures::future::try_join_all((0..64).map(|_| client())).await?.into_iter().sum())
}
