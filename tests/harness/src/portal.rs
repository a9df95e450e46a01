//! A WebhookPortal, as a team's backend and its customers meet it.

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::{Caller, Install, Process, Public};

/// Lets a dispatcher send to customers' endpoints on loopback.
pub const REACH_CUSTOMERS: &str = "--allow-customer-network=127.0.0.0/8";

/// The two listeners of a dispatcher: the API for the team, and the public one for its customers.
#[derive(Clone)]
pub struct Listeners {
    pub admin: Caller,
    pub public: Public,
}

/// The holder of a portal's token.
#[derive(Clone)]
pub struct Customer {
    pub public: Public,
    pub token: String,
    pub token_id: String,
    /// The address that opens the portal's page.
    pub page: String,
}

impl Install {
    /// A dispatcher with both listeners, which may reach loopback for customers too.
    pub async fn portal_dispatcher(&self, flags: &[&str]) -> (Process, Listeners) {
        let public = Public::on_a_free_port();
        let [listen, url] = public.flags();
        let (dispatcher, api) = self.api_dispatcher(&[&[&listen, &url, REACH_CUSTOMERS], flags].concat()).await;
        (dispatcher, Listeners { admin: api.as_admin(self), public })
    }
}

async fn created(request: RequestBuilder) -> Value {
    let response = request.send().await.expect("the dispatcher answers");
    let (status, body) = (response.status(), response.text().await.unwrap_or_default());
    assert_eq!(status, 201, "{body}");
    serde_json::from_str(&body).expect("the answer is JSON")
}

impl Listeners {
    /// Makes a token. `fields` is the body of that request.
    pub async fn customer(&self, portal: &str, id: &str, fields: Value) -> Customer {
        let answer =
            created(self.admin.post(&format!("/webhookportals/{portal}/customers/{id}/tokens")).json(&fields)).await;
        let [token, token_id, page] =
            ["token", "id", "url"].map(|name| answer[name].as_str().unwrap_or_default().into());
        Customer { public: self.public.clone(), token, token_id, page }
    }
}

impl Customer {
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.public.http.request(method, format!("{}{path}", self.public.url)).bearer_auth(&self.token)
    }

    pub fn get(&self, path: &str) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    pub fn post(&self, path: &str) -> RequestBuilder {
        self.request(Method::POST, path)
    }

    /// Adds an endpoint, which asks for all events unless `fields` says otherwise. Returns its path.
    pub async fn add_endpoint(&self, url: &str, mut fields: Value) -> String {
        fields["url"] = url.into();
        if fields["events"].is_null() {
            fields["events"] = json!(["*"]);
        }
        let answer = created(self.post("/v1/webhooks").json(&fields)).await;
        format!("/v1/webhooks/{}", answer["id"].as_str().unwrap_or_default())
    }
}
