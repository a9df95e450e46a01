//! Serves the portal's page and its files. They need no token, because all the data comes from the API, which does need one.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{Path, State},
    http::StatusCode,
    response::{IntoResponse, Response},
};

use super::service::{Shared, not_ready};
use crate::{
    api::{console, extract::Segments, problem::Result},
    portal::Portal,
    server::Peer,
    text::escape_markup,
};

/// Fills in the page's title and colour. A portal that does not exist gets the same page, which then says that its link is not
/// valid.
pub async fn page(
    State(service): Shared,
    Extension(peer): Extension<Arc<Peer>>,
    Segments(id): Segments<String>,
) -> Result<Response> {
    service.check_readiness()?;
    let row =
        service.connect_unauthenticated(&peer).await?.portal_of_page(&hex::decode(id).unwrap_or_default()).await?;
    let portal =
        row.map(|row| Portal::open(row, &service.config.keys.borrow().clone()).map_err(|_| not_ready())).transpose()?;
    let status = if portal.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND };
    let page = portal.and_then(|portal| portal.spec.page).unwrap_or_default();
    let html = include_str!("../../../console/portal/index.html")
        .replacen("@ACCENT@", &escape_markup(page.accent_color.as_deref().unwrap_or_default()), 1)
        .replacen("@TITLE@", &escape_markup(page.title.as_deref().unwrap_or("Webhooks")), 1);
    Ok((status, console::html(html, &page.frame_ancestors)).into_response())
}

pub async fn file(Path(wanted): Path<String>) -> Response {
    console::file_of(console::PORTAL_FILES, &wanted)
}
