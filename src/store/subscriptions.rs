//! The queries that save a declared subscription, and apply its deletion policy.

use std::{collections::BTreeMap, time::Duration};

use jiff::Timestamp;

use super::{
    Connection, Error, Lenient, Result, RoutingLock, consents::Consents, known_kinds, migrate::REVISION,
    portals::Having, routing::RouteRow,
};
use crate::{
    filter::{
        selection::Selection,
        timeline::{RoutingState, Timeline},
    },
    postgres::{self, FromRow, Json, Row, from_row, query},
    resources::{DeletionPolicy, Identity, Kind, OrderBy},
};

/// An SQL expression for a hash that changes whenever anything that the operator wrote for a subscription changes.
macro_rules! fingerprint {
    () => {
        "hashtextextended(concat(s, r.timeline, r.order_by, EXISTS (SELECT FROM outbox.progress p WHERE p.id = r.id)), 0) AS fingerprint"
    };
}

/// The columns of `outbox.subscriptions` that the operator derives from a resource.
#[derive(Clone, Default, PartialEq)]
pub struct SpecRow {
    pub uid: String,
    pub generation: i64,
    pub sealed: Option<Vec<u8>>,
    pub problem: Option<String>,
    pub suspend: bool,
    pub deletion_policy: DeletionPolicy,
    pub acted: BTreeMap<String, String>,
    pub has_generated: bool,
}

/// What the database holds for one subscription. `row` is `None` if its row in `outbox.subscriptions` is missing.
pub struct Stored {
    pub id: i64,
    pub fingerprint: i64,
    pub row: Option<SpecRow>,
    pub deleted_at: Option<Timestamp>,
    /// False if its rows are damaged: one is missing, they disagree on its identity, or the deletion policy is unknown.
    pub is_intact: bool,
    pub selection: Option<Selection>,
    pub order_by: Option<OrderBy>,
    /// Why this release cannot decode its row in `outbox.routes`, if it cannot.
    pub unreadable: Option<String>,
    /// Whether a newer release has migrated the database. Anything unreadable is then assumed to have been written by
    /// that release, and is not treated as damage.
    pub may_be_newer: bool,
}

impl FromRow for Stored {
    fn from_row(row: &Row) -> postgres::Result<Self> {
        let route = RouteRow::from_row(row)?;
        let deletion_policy: std::result::Result<DeletionPolicy, _> = row.try_get("deletion_policy");
        let spec_row = row.try_get::<_, Option<String>>("uid")?.map(|uid| {
            Ok::<_, postgres::Error>(SpecRow {
                uid,
                generation: row.try_get("generation")?,
                sealed: row.try_get("sealed")?,
                problem: row.try_get("problem")?,
                suspend: row.try_get("suspend")?,
                deletion_policy: *deletion_policy.as_ref().unwrap_or(&DeletionPolicy::Hold),
                acted: row.try_get::<_, Lenient<_>>("acted")?.0,
                has_generated: row.try_get("has_generated")?,
            })
        });
        Ok(Self {
            id: row.try_get("id")?,
            fingerprint: row.try_get("fingerprint")?,
            row: spec_row.transpose()?,
            deleted_at: row.try_get("deleted_at")?,
            is_intact: row.try_get::<_, bool>("is_intact")? && deletion_policy.is_ok(),
            selection: route.timeline.current().cloned(),
            order_by: route.order_by,
            unreadable: route.unreadable,
            may_be_newer: row.try_get("may_be_newer")?,
        })
    }
}

/// The parts of a valid spec that routing needs.
pub struct Routing<'a> {
    pub selection: &'a Selection,
    pub order_by: Option<OrderBy>,
    pub created_at: Timestamp,
    /// How long before `created_at` a new subscription starts.
    pub backfill: Option<Duration>,
    /// What has been shared with the subscription's namespace.
    pub consents: &'a Consents,
    /// The time at which the status reported an edit that the database has since lost in a failover or a restore.
    pub lost_edit_at: Option<Timestamp>,
}

/// What was stored under an identity before a resource is saved.
struct Predecessor {
    was_held: bool,
    deleted_at: Option<Timestamp>,
    /// Whether the stored uid differs from the resource's. If so, the earlier resource was deleted, even if the
    /// operator never saw the deletion.
    is_successor: bool,
}

pub struct Listed {
    pub identity: Identity,
    pub uid: Option<String>,
    pub fingerprint: i64,
}

from_row!(|row| Listed { identity: Identity::from_row(row)?, uid, fingerprint });

pub struct Sealed {
    pub id: i64,
    pub identity: Identity,
    pub sealed: Vec<u8>,
    pub is_deleted: bool,
}

from_row!(|row| Sealed { identity: Identity::from_row(row)?, id, sealed, is_deleted });

impl Connection {
    pub async fn stored(&mut self, identity: &Identity) -> Result<Option<Stored>> {
        let statement = query(concat!(
            "SELECT id, r.namespace, r.timeline, r.order_by, r.behind, s.uid, s.generation, s.sealed, s.problem, s.suspend, s.deletion_policy, s.acted,
                 s.has_generated, s.deleted_at, (SELECT revision > $4 FROM outbox.functions) AS may_be_newer,
                 (s.namespace, s.kind, s.name) IS NOT DISTINCT FROM ($1, $2, $3) AND p.id IS NOT NULL AS is_intact, ",
            fingerprint!(),
            " FROM outbox.routes r LEFT JOIN outbox.subscriptions s USING (id) LEFT JOIN outbox.progress p USING (id)
             WHERE (r.namespace, r.kind, r.name) = ($1, $2, $3)"
        ));
        let statement = statement.bind(&identity.namespace).bind(identity.kind.as_str()).bind(&identity.name);
        Ok(self.all(statement.bind(REVISION)).await?.pop())
    }

    /// Every subscription that is not known to be deleted.
    pub async fn list_subscriptions(&mut self) -> Result<Vec<Listed>> {
        let statement = query(concat!(
            "SELECT r.kind, r.namespace, r.name, s.uid, ",
            fingerprint!(),
            " FROM outbox.routes r LEFT JOIN outbox.subscriptions s USING (id) 
              WHERE s.deleted_at IS NULL AND r.kind = ANY ($1) AND r.kind <> 'CustomerEndpoint'"
        ));
        self.all(statement.bind(known_kinds())).await
    }

    /// Writes a subscription's rows, and returns their new fingerprint. `routing` is `None` while there is no valid
    /// spec. `is_revised` raises the revision, which makes the pending retries due now.
    pub async fn save(
        &mut self,
        identity: &Identity,
        row: &SpecRow,
        routing: Option<Routing<'_>>,
        is_revised: bool,
    ) -> Result<i64> {
        let mut locked = self.lock_routing().await?;
        let before = locked.stored(identity).await?;
        // `outbox.boundary()` must run before this transaction writes anything, so that it gets a new transaction id.
        let route = locked.routes(Some(before.as_ref().map(|before| before.id).as_slice())).await?.pop();
        let now = locked.routing_state(route.as_ref()).await?;
        let id = match &before {
            Some(before) => before.id,
            None => {
                let statement =
                    query("INSERT INTO outbox.routes (namespace, kind, name) VALUES ($1, $2, $3) RETURNING id");
                locked
                    .value(statement.bind(&identity.namespace).bind(identity.kind.as_str()).bind(&identity.name))
                    .await?
            }
        };
        let (was, deleted_at) = before.map(|before| (before.row, before.deleted_at)).unwrap_or_default();
        if let Some(routing) = routing {
            let was_held = was.as_ref().is_none_or(|was| was.deletion_policy == DeletionPolicy::Hold);
            let is_successor = was.as_ref().is_some_and(|was| was.uid != row.uid);
            locked.route_by(id, route, routing, Predecessor { was_held, deleted_at, is_successor }, now).await?;
        }
        locked.write_spec_row(id, row, is_revised).await?;
        if was.is_some_and(|was| was.suspend != row.suspend) {
            let type_ = if row.suspend { "outboxd.subscription.suspended" } else { "outboxd.subscription.resumed" };
            locked
                .run(
                    query(r#"SELECT outbox.announce($1, $2, '{"reason": "spec.suspend was changed"}')"#)
                        .bind(id)
                        .bind(type_),
                )
                .await?;
        }
        locked.mark_edited(&[id]).await?;
        let saved = locked.stored(identity).await?.ok_or(Error::MissingRow)?;
        locked.commit().await?;
        if identity.kind == Kind::WebhookPortal {
            self.wake_portal(id).await?;
        }
        Ok(saved.fingerprint)
    }

    /// Applies the deletion policy and returns it. Does nothing and returns `None` if the subscription is already
    /// deleted, or if its row now belongs to a resource with another uid.
    pub async fn apply_deletion_policy(
        &mut self,
        identity: &Identity,
        uid: Option<&str>,
    ) -> Result<Option<DeletionPolicy>> {
        let mut locked = self.lock_routing().await?;
        let is_meant = |stored: &Stored| {
            // Marking the deletion rewrites the timeline, so one that only a newer release can read is left for that
            // release. A purge removes the row without reading the timeline, and can go ahead.
            let is_purged = stored.row.as_ref().is_some_and(|it| it.deletion_policy == DeletionPolicy::Purge);
            let can_end = is_purged || !stored.may_be_newer || stored.unreadable.is_none();
            can_end && stored.deleted_at.is_none() && stored.row.as_ref().map(|row| row.uid.as_str()) == uid
        };
        let Some(Stored { id, row, .. }) = locked.stored(identity).await?.filter(is_meant) else {
            return locked.commit().await.map(|()| None);
        };
        let row = row.unwrap_or_default();
        if row.deletion_policy == DeletionPolicy::Purge {
            locked.discard(&[id]).await?;
        } else {
            let route = locked.routes(Some(&[id])).await?.pop();
            let now = locked.routing_state(route.as_ref()).await?;
            let mut timeline = route.map(|route| route.timeline).unwrap_or_default();
            if timeline.current().is_some() {
                timeline.change(None, now);
                let statement = query("UPDATE outbox.routes SET timeline = $2 WHERE id = $1");
                locked.run(statement.bind(id).bind(Json(timeline))).await?;
            }
            locked.write_spec_row(id, &row, false).await?;
            locked.run(query("UPDATE outbox.subscriptions SET deleted_at = now() WHERE id = $1").bind(id)).await?;
            locked.mark_edited(&[id]).await?;
        }
        locked.commit().await.map(|()| Some(row.deletion_policy))
    }

    /// The next subscriptions after the id `after` that have settings, in order. The resource of one may be deleted.
    pub async fn sealed_after(
        &mut self,
        after: i64,
        namespace: Option<&str>,
        name: Option<&str>,
    ) -> Result<Vec<Sealed>> {
        let statement = query(
            "SELECT id, r.kind, r.namespace, r.name, sealed, deleted_at IS NOT NULL AS is_deleted
             FROM outbox.routes r JOIN outbox.subscriptions USING (id)
             WHERE id > $1 AND r.namespace = coalesce($2, r.namespace) AND r.name = coalesce($3, r.name)
                 AND sealed IS NOT NULL AND r.kind = ANY ($4) AND r.kind <> 'CustomerEndpoint'
             ORDER BY id LIMIT 20",
        );
        self.all(statement.bind(after).bind(namespace).bind(name).bind(known_kinds())).await
    }

    /// Replaces a subscription's sealed settings. Returns false, having done nothing, if they are no longer `before`.
    pub async fn replace_sealed(&mut self, before: &Sealed, sealed: &[u8]) -> Result<bool> {
        let mut locked = self.lock_routing().await?;
        let statement = query(
            "UPDATE outbox.subscriptions SET sealed = $3, revision = revision + 1 WHERE id = $1 AND sealed = $2 RETURNING id",
        );
        let edited: Vec<i64> = locked.column(statement.bind(before.id).bind(&before.sealed).bind(sealed)).await?;
        locked.mark_edited(&edited).await?;
        locked.commit().await.map(|()| !edited.is_empty())
    }

    /// Lifts a suspension that the dispatcher imposed, and makes the retries due. For a portal, it does so for every endpoint.
    pub async fn resume(&mut self, id: i64) -> Result<()> {
        for endpoint in self.endpoints_having(id, Having::Suspension).await? {
            self.resume_one(endpoint).await?;
        }
        self.resume_one(id).await?;
        self.wake_portal(id).await
    }

    pub async fn resume_one(&mut self, id: i64) -> Result<()> {
        let mut locked = self.lock_routing().await?;
        let statement = query(
            r#"WITH before AS (SELECT suspension FROM outbox.progress WHERE id = $1 FOR NO KEY UPDATE),
                lifted AS (UPDATE outbox.progress SET suspension = NULL, suspensions = 0, failed_in_a_row = 0 FROM before WHERE id = $1),
                revised AS (UPDATE outbox.subscriptions SET revision = revision + 1 WHERE id = $1)
            SELECT outbox.announce($1, 'outboxd.subscription.resumed', '{"reason": "it was resumed"}') FROM before
            WHERE suspension IS NOT NULL"#,
        );
        locked.run(statement.bind(id)).await?;
        locked.mark_edited(&[id]).await?;
        locked.commit().await
    }
}

impl RoutingLock<'_> {
    pub(super) async fn routing_state(&mut self, route: Option<&RouteRow>) -> Result<RoutingState> {
        let boundary = self.one(query("SELECT * FROM outbox.boundary()")).await?;
        let first_unrouted = match route {
            Some(RouteRow { behind: None, .. }) => self.value(query("SELECT min(event) FROM outbox.inbox")).await?,
            // A portal never rejoins the router, so this is its only chance to drop old periods.
            Some(RouteRow { behind: Some(seq), namespace, timeline, .. }) if timeline.is_of_portal() => {
                let statement = query(
                    "SELECT least((SELECT min(event) FROM outbox.inbox), (
             SELECT CASE WHEN count(*) < 10000 THEN min(event) ELSE 0 END
             FROM (SELECT event FROM outbox.journal WHERE namespace = $1 AND seq > $2 LIMIT 10000) unread
         ))",
                );
                self.value(statement.bind(namespace).bind(seq)).await?
            }
            _ => Some(0),
        };
        Ok(RoutingState { boundary, head: self.journal_head().await?, first_unrouted })
    }

    async fn route_by(
        &mut self,
        id: i64,
        route: Option<RouteRow>,
        routing: Routing<'_>,
        before: Predecessor,
        now: RoutingState,
    ) -> Result<()> {
        let was_unreadable = route.as_ref().is_some_and(|route| route.unreadable.is_some());
        let (mut timeline, behind) = route.map(|route| (route.timeline, route.behind)).unwrap_or_default();
        let (selection, routed_seq) = (routing.selection, behind.unwrap_or(now.head));
        // A period that reaches into the past reads each other namespace only from the start of its consent.
        let add_consent_periods = |timeline: &mut Timeline, time: Timestamp| {
            for since in routing.consents.starts_after(selection, time) {
                timeline.add_period_from(routing.consents.selection_at(selection, since), since, &now);
            }
        };
        let back_to = match timeline.current() {
            Some(current) if current == selection => None,
            Some(_) if !before.is_successor && routing.lost_edit_at.is_none() => {
                timeline.change(Some(selection.clone()), now.clone());
                None
            }
            None if before.was_held && !timeline.0.is_empty() => {
                let since = before.deleted_at.unwrap_or(routing.created_at);
                let back_to =
                    timeline.resume_after_deletion(routing.consents.selection_at(selection, since), routed_seq);
                add_consent_periods(&mut timeline, since);
                back_to
            }
            _ => {
                let backfill = routing.backfill.filter(|_| routing.lost_edit_at.is_none());
                let since = routing.lost_edit_at.unwrap_or(routing.created_at - backfill.unwrap_or_default());
                if backfill.is_some() {
                    self.run(query("UPDATE outbox.routes SET backfilled_at = now() WHERE id = $1").bind(id)).await?;
                }
                timeline.start_new_resource(routing.consents.selection_at(selection, since), since, &now, routed_seq);
                add_consent_periods(&mut timeline, since);
                // If the old timeline was unreadable, the subscription does not go back to `since`. The events that it
                // has not had yet all come after `routed_seq`, and the earlier ones must not be delivered twice.
                Some(self.seq_before(since).await?).filter(|_| !was_unreadable)
            }
        };
        if timeline.current().is_some_and(|current| current != selection) {
            timeline.change(Some(selection.clone()), RoutingState { first_unrouted: Some(0), ..now });
        }
        let behind = match back_to {
            Some(seq) if !self.journal_after(seq, &selection.namespaces, 1).await?.is_empty() => {
                Some(seq.min(routed_seq))
            }
            _ if selection.customer_from.is_some() => Some(routed_seq),
            _ => behind,
        };
        let statement = query(
            "UPDATE outbox.routes SET timeline = $2, order_by = $3, behind = $4,
                 order_changes = order_changes + (order_by IS DISTINCT FROM $3)::integer
             WHERE id = $1",
        );
        self.run(statement.bind(id).bind(Json(timeline)).bind(routing.order_by).bind(behind)).await
    }

    async fn write_spec_row(&mut self, id: i64, row: &SpecRow, is_revised: bool) -> Result<()> {
        let statement = query(include_str!("queries/write_spec_row.sql"))
            .bind(id)
            .bind(&row.uid)
            .bind(row.generation)
            .bind(&row.sealed)
            .bind(&row.problem)
            .bind(row.suspend)
            .bind(row.deletion_policy)
            .bind(Json(&row.acted))
            .bind(is_revised)
            .bind(row.has_generated);
        self.run(statement).await
    }

    /// Removes subscriptions immediately. `prune_discarded` removes their deliveries later, in batches.
    pub async fn discard(&mut self, ids: &[i64]) -> Result<()> {
        let statement = query(
            "WITH gone AS (DELETE FROM outbox.routes WHERE id = ANY ($1) RETURNING id) INSERT INTO outbox.discarded SELECT id FROM gone",
        );
        self.run(statement.bind(ids)).await?;
        self.mark_edited(ids).await
    }
}
