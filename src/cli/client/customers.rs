//! Implements `outboxd customers`.

use anyhow::{bail, ensure};
use reqwest::Method;

use super::{
    CommandError,
    api::{Answer, Api},
    output::{Output, age, or_dash, print, warn},
    target::Target,
};
use crate::{
    api::model::{CustomerDetail, CustomerPage, CustomerRow, CustomersQuery, NewToken, Overview, TokenRequest},
    resources::{Kind, Span},
    text,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List customers with the health of their endpoints, or show one with its tokens
    List {
        /// Show this one
        #[arg(conflicts_with = "CustomersQuery")]
        customer: Option<String>,
        #[command(flatten)]
        query: CustomersQuery,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        portal: PortalArgs,
    },
    /// Make a token, and print the address that opens the customer's page. This adds the customer if it is new
    Token {
        customer: String,
        /// How long it lasts
        #[arg(long, value_name = "DURATION", default_value = "1h")]
        expires_in: Span,
        /// Make it last until it is revoked, and print the token in place of the address
        #[arg(long, conflicts_with = "expires_in")]
        api_key: bool,
        /// Let it change nothing, and see no signing secret
        #[arg(long)]
        read_only: bool,
        /// Who it is for
        #[arg(long)]
        user: Option<String>,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        portal: PortalArgs,
    },
    /// Revoke one of a customer's tokens, or all of them
    Revoke {
        customer: String,
        /// The token's id [default: all]
        id: Option<String>,
        #[command(flatten)]
        portal: PortalArgs,
    },
    /// Remove a customer with its tokens, endpoints and deliveries
    Delete {
        customer: String,
        /// Without this, it only says what would be removed
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        portal: PortalArgs,
    },
}

#[derive(clap::Args)]
pub struct PortalArgs {
    /// The WebhookPortal [default: the namespace's only one]
    #[arg(long, short, env = "OUTBOXD_PORTAL", value_name = "NAME")]
    portal: Option<String>,
    #[command(flatten)]
    target: Target,
}

/// A client for the customers of one portal.
pub struct Customers {
    pub api: Api,
    portal: String,
}

impl Customers {
    pub async fn connect(target: &Target, portal: Option<&str>) -> anyhow::Result<Self> {
        let api = Api::connect(target).await?;
        let portal = match portal {
            Some(reference) => Kind::split(reference).map_err(anyhow::Error::msg)?.1.to_owned(),
            None => only_portal(&api).await?,
        };
        Ok(Self { api, portal })
    }

    /// Starts a request to `rest` under the portal's `/customers`.
    pub fn request(&self, method: Method, rest: &[&str]) -> reqwest::RequestBuilder {
        self.api.request(method, &[&[Kind::WebhookPortal.plural(), &self.portal, "customers"], rest].concat())
    }
}

async fn only_portal(api: &Api) -> anyhow::Result<String> {
    let overview = api.get::<Overview>(&["subscriptions"], &()).await.map_err(|error| match error.downcast() {
        Ok(CommandError::NotAllowed(why)) => {
            CommandError::NotAllowed(format!("name the portal with --portal, since {why}")).into()
        }
        Ok(other) => other.into(),
        Err(error) => error,
    })?;
    let names: Vec<&str> =
        overview.value.rows.iter().filter_map(|row| row.subscription.strip_prefix("WebhookPortal/")).collect();
    match (&names[..], api.namespace.as_deref().unwrap_or_default()) {
        ([only], _) => Ok((*only).to_owned()),
        ([], namespace) => Err(CommandError::NotFound(format!("there is no WebhookPortal in {namespace}")).into()),
        (_, namespace) => bail!("{namespace} has several portals; choose one with --portal: {}", names.join(", ")),
    }
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    let (Command::List { portal, .. }
    | Command::Token { portal, .. }
    | Command::Revoke { portal, .. }
    | Command::Delete { portal, .. }) = &command;
    if let Command::List { customer: Some(id), .. }
    | Command::Token { customer: id, .. }
    | Command::Revoke { customer: id, .. }
    | Command::Delete { customer: id, .. } = &command
    {
        crate::filter::customer::check_id(id).map_err(anyhow::Error::msg)?;
    }
    let customers = Customers::connect(&portal.target, portal.portal.as_deref()).await?;
    let api = &customers.api;
    match command {
        Command::List { customer: Some(customer), output, .. } => {
            let Answer { value, json } = api.call(customers.request(Method::GET, &[&customer])).await?;
            output.show(&json, || describe(&value, output))
        }
        Command::List { customer: None, query, output, .. } => {
            let Answer::<CustomerPage> { value, json } =
                api.call(customers.request(Method::GET, &[]).query(&query)).await?;
            output.show(&json, || {
                match &value.next_after {
                    Some(last) => eprintln!("There are more; go on with --after {:?}.", text::line(last, 256)),
                    None if value.rows.is_empty() => eprintln!("No customers found."),
                    None => {}
                }
                if value.rows.is_empty() { String::new() } else { endpoint_table(&value.rows, output) }
            })
        }
        Command::Token { customer, expires_in, api_key, read_only, user, output, .. } => {
            let request = TokenRequest { expires_in: Some(expires_in).filter(|_| !api_key), read_only, user };
            let Answer::<NewToken> { value, json } =
                api.call(customers.request(Method::POST, &[&customer, "tokens"]).json(&request)).await?;
            warn(&value.warnings);
            output.show(&json, || if api_key { value.token } else { value.url })
        }
        Command::Revoke { customer, id, .. } => {
            // A URL drops such a segment, which would turn the request into one for all tokens.
            ensure!(
                id.as_deref().is_none_or(|id| id.parse::<uuid::Uuid>().is_ok()),
                "a token's id is a UUID; `outboxd customers list CUSTOMER` shows them"
            );
            api.send(customers.request(Method::DELETE, &[&[&*customer, "tokens"], id.as_deref().as_slice()].concat()))
                .await?;
            print("revoked");
            Ok(())
        }
        Command::Delete { customer, yes: true, .. } => {
            api.send(customers.request(Method::DELETE, &[&customer])).await?;
            print("removed");
            Ok(())
        }
        Command::Delete { customer, yes: false, .. } => {
            let CustomerDetail { row, tokens } = api.call(customers.request(Method::GET, &[&customer])).await?.value;
            let undelivered: i64 = row.endpoints.iter().map(|endpoint| endpoint.pending + endpoint.failed).sum();
            bail!(
                "this removes for good: endpoints {}, undelivered events {undelivered}, tokens {}; add --yes to go on",
                row.endpoints.len(),
                tokens.len()
            )
        }
    }
}

/// One row for each endpoint, and one for a customer that has none.
fn endpoint_table(customers: &[CustomerRow], output: Output) -> String {
    let rows = customers.iter().flat_map(|customer| {
        let endpoints = customer.endpoints.iter().map(|it| {
            let [pending, failed, delivered] = [it.pending, it.failed, it.delivered].map(|count| count.to_string());
            let cause = Some(&it.cause).filter(|_| !matches!(&*it.state, "Healthy" | "Idle" | "Paused"));
            let (customer, host, last) = (customer.id.clone(), or_dash(it.host.as_ref()), age(it.last_delivery_at));
            [
                customer,
                host,
                it.state.clone(),
                pending,
                failed,
                delivered,
                last,
                or_dash(cause),
                it.id.clone(),
                it.events.join(","),
            ]
        });
        let alone = customer
            .endpoints
            .is_empty()
            .then(|| std::array::from_fn(|column| if column == 0 { customer.id.clone() } else { "-".to_owned() }));
        endpoints.chain(alone)
    });
    output.table(
        ["CUSTOMER", "ENDPOINT", "STATE", "PENDING", "FAILED", "DELIVERED", "LAST DELIVERY", "CAUSE", "ID", "EVENTS"],
        2,
        rows,
    )
}

fn describe(CustomerDetail { row, tokens }: &CustomerDetail, output: Output) -> String {
    let rows = tokens.iter().map(|token| {
        let expiry = token.expires_at.map_or("never".to_owned(), |time| age(Some(time)));
        [
            token.id.to_string(),
            or_dash(token.user.as_ref()),
            token.read_only.to_string(),
            age(Some(token.created_at)),
            expiry,
        ]
    });
    let tokens =
        (!tokens.is_empty()).then(|| output.table(["TOKEN ID", "USER", "READ-ONLY", "AGE", "EXPIRES"], 0, rows));
    [endpoint_table(std::slice::from_ref(row), output)].into_iter().chain(tokens).collect::<Vec<_>>().join("\n\n")
}
