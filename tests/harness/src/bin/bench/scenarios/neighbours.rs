//! A plain subscription beside a hostile namespace, and what ordinary filters and templates cost.

use std::{any::Any, time::Duration};

use harness::{
    Caller,
    hostile::{self, Case, clients},
};
use serde_json::{Value, json};

use super::{
    Bench, ROUNDS,
    drain::{EVENTS, PLAIN},
};
use crate::{
    counter::Counter,
    rig::{Rig, median},
    table::Goal,
};

/// How many events are timed beside each case, at 100 a second.
const TIMED: usize = 500;
/// The rate of the subscription that shares a namespace with a burst. At 100 a second, it would ask for more than an equal
/// share with the burst's hundred subscriptions.
const OWN_RATE: u32 = 10;

#[derive(Clone, Copy, PartialEq)]
enum Attack {
    Events(Case),
    Heads,
    UploadsAndStreams,
    Tokens,
}

impl Attack {
    fn name(self) -> &'static str {
        match self {
            Self::Events(case) => case.name(),
            Self::Heads => "unfinished-heads",
            Self::UploadsAndStreams => "stalled-uploads-and-streams",
            Self::Tokens => "made-up-tokens",
        }
    }

    /// A client goes on until the result is dropped.
    async fn start(self, rig: &Rig, caller: &Caller) -> Box<dyn Any> {
        match self {
            Self::Events(case) => {
                case.publish(rig).await;
                Box::new(())
            }
            Self::Heads => Box::new((
                clients::unfinished_heads(caller.api.port, 2700, 390_000).await,
                clients::unfinished_heads(caller.api.port, 2700, 40_000).await,
            )),
            Self::UploadsAndStreams => {
                Box::new((clients::stalled_uploads(caller, 4).await, clients::streams(caller).await))
            }
            Self::Tokens => Box::new(clients::MadeUpTokens::start(&caller.api)),
        }
    }
}

impl Bench {
    pub(super) async fn neighbours(&mut self) -> anyhow::Result<()> {
        self.beside_hostile_namespace().await?;
        self.drain_through_programs().await
    }

    async fn beside_hostile_namespace(&mut self) -> anyhow::Result<()> {
        let mut rig = Rig::new(&self.servers).await?;
        let neighbour = rig.add_neighbour().await;
        let (mut operator, (mut dispatcher, api)) = (rig.operator().await, rig.api_dispatcher(&[]).await);
        let (memory, caller) = (dispatcher.watch_family_memory(), api.as_admin(&rig));
        let (foreign, own) =
            (Counter::answering_after(Default::default())?, Counter::answering_after(Default::default())?);
        let plain =
            |counter: &Counter| json!({"url": counter.url, "format": "Data", "matches": [{"types": ["timed"]}]});
        rig.webhook("plain").in_namespace(&neighbour).set(plain(&foreign)).await;
        rig.subscribe("plain", plain(&own)).await;
        for case in Case::ALL {
            case.declare(&rig, &rig.counter.url).await;
        }
        let p99 = async |counter: &Counter, namespace: &str, events: usize| {
            let publish = format!("SELECT outbox.publish('{namespace}', 'timed', $1)");
            let per_second = if namespace == rig.namespace { OWN_RATE } else { 100 };
            rig.latencies_at(counter, &publish, 0, events, Duration::from_secs(1) / per_second)
                .await
                .map(|[_, p99]| p99)
        };
        // The first deliveries open connections and start the lane, which is not what is to be measured.
        tokio::try_join!(p99(&foreign, &neighbour, 100), p99(&own, &rig.namespace, 10))?;
        let alone = Some(("alone", p99(&foreign, &neighbour, TIMED).await?));

        // The costly filters are last, since they go on for many minutes.
        let (long, short): (Vec<_>, Vec<_>) =
            Case::ALL.into_iter().partition(|case| matches!(case, Case::CostlyGlobs | Case::ManyCostlyFilters));
        let clients = [Attack::Heads, Attack::UploadsAndStreams, Attack::Tokens];
        let events = |cases: Vec<Case>| cases.into_iter().map(Attack::Events);
        let attacks: Vec<Attack> = events(short).chain(clients).chain(events(long)).collect();
        for attack in &attacks {
            let is_burst = *attack == Attack::Events(Case::WideBurst);
            let in_own_namespace =
                async { if is_burst { Some(p99(&own, &rig.namespace, TIMED / 10).await) } else { None } };
            let (_clients, beside, own) =
                tokio::join!(attack.start(&rig, &caller), p99(&foreign, &neighbour, TIMED), in_own_namespace);
            let goal = Goal::AtMost(if is_burst { 100.0 } else { 250.0 });
            self.table.row(&format!("A neighbour's p99 beside {}", attack.name()), beside?, " ms", alone, goal);
            if let Some(own) = own {
                self.table.row("  another subscription of the same namespace", own?, " ms", alone, Goal::None);
                rig.counter.take(200_000).await;
            }
        }
        let all = futures::future::join_all(attacks.iter().map(|attack| attack.start(&rig, &caller)));
        let (_clients, beside) = tokio::join!(all, p99(&foreign, &neighbour, 4 * TIMED));
        self.table.row("A neighbour's p99 beside all of them together", beside?, " ms", alone, Goal::AtMost(250.0));
        let peak = memory.peak_mib() as f64;
        self.table.row("  the peak memory of the dispatcher and its children", peak, " MiB", None, Goal::AtMost(512.0));
        let ended = [dispatcher.has_exited(), operator.has_exited()].into_iter().flatten().count();
        self.table.row("  operators and dispatchers that ended", ended as f64, "", None, Goal::AtMost(0.0));
        Ok(())
    }

    async fn drain_through_programs(&mut self) -> anyhow::Result<()> {
        let body = r#"{"id": {{ data.id }}, "tier": "{{ data.customer.tier }}", "type": "{{ event.type }}",
            "skus": [{% for item in data.items %}{{ item.sku }}{% if not loop.last %},{% endif %}{% endfor %}]}"#;
        let mut template = hostile::template(body);
        template["template"]["contentType"] = "application/json".into();
        let specs: [Value; 3] =
            [json!({}), json!({"matches": [{"cel": "data.id > 100 && data.customer.tier == 'gold'"}]}), template];
        let mut rates = [(); 3].map(|()| Vec::new());
        for _ in 0..ROUNDS {
            for (spec, rates) in specs.iter().zip(&mut rates) {
                let rig = Rig::new(&self.servers).await?;
                rig.add_subscriptions(1, spec.clone()).await;
                rig.publish("order.created", EVENTS).await;
                rates.push(self.measure_drain(&rig, EVENTS).await?.rate);
            }
        }
        let [plain, filter, template] = rates.map(median);
        for (what, rate) in [("Drain through a CEL filter", filter), ("Drain through a template", template)] {
            self.table.row(what, rate, "/s", Some((PLAIN, plain)), Goal::RatioAtLeast(0.7));
        }
        Ok(())
    }
}
