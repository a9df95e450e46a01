//! The applications of `examples/apps`, by the commands of their README.

use std::{os::unix::fs::symlink, path::Path};

use harness::output_of;

use super::*;
use crate::chart::{checkout, docs::blocks};

/// Runs an application's migration and tests, and has its receiver verify an order that it places.
async fn try_app(app: &str, receive: &str, place_order: &str, check: &str) {
    let (laptop, port) = (Laptop::new(), free_port());
    SERVERS.postgres.as_superuser(&[&format!("ALTER ROLE {} CREATEDB", laptop.name)]).unwrap();
    let directory = laptop.home.path("app");
    output_of(Command::new("cp").arg("-R").arg(checkout(&format!("examples/apps/{app}"))).arg(&directory)).unwrap();
    if app == "node" {
        std::fs::remove_dir_all(directory.join("node_modules")).ok();
        symlink(std::env::var("NODE_PATH").expect("tests/tools.sh sets it"), directory.join("node_modules")).unwrap();
    }
    let path = format!("{}:{}", Path::new(OUTBOXD).parent().unwrap().display(), std::env::var("PATH").unwrap());
    // Django drops its test database, which a pooler would still be connected to.
    let url = SERVERS.postgres.direct_url(&laptop.name, &laptop.name);
    let shell = |script: &str| {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(&directory).env("PATH", &path).env("DATABASE_URL", &url);
        shell.env("PORT", port.to_string());
        shell
    };
    let printed = run(shell(&blocks("examples/apps/README.md", "sh")[usize::from(app == "node")]), 0).await;
    assert!(printed.contains("Ran 2 tests") || printed.contains("pass 2"), "{printed}");
    run(shell(check), 0).await;

    laptop.write("billing.yaml", billing(port));
    let dev = laptop.dev("").await;
    let receiver = Process::spawn(
        shell(receive).env("WEBHOOK_SECRET", laptop.secret_of("billing")),
        &laptop.home.path("receiver.log"),
    );
    let unsigned = || dev.public.http.post(format!("http://127.0.0.1:{port}/hooks")).body("{}").send();
    assert_eq!(eventually(async || unsigned().await).await.status(), 401);
    run(shell(place_order), 0).await;
    receiver.logs("verified order.created orders/").await;
}

#[tokio::test]
async fn django() {
    let place_order = "python3 manage.py shell -c 'from orders.models import place_order; place_order(120)'";
    let check = "python3 manage.py makemigrations --check";
    try_app("django", "exec python3 manage.py runserver --noreload $PORT", place_order, check).await;
}

#[tokio::test]
async fn knex() {
    let check = "node_modules/.bin/tsc --checkJs --strict --noEmit --skipLibCheck --target es2022 --module nodenext --types node \
        receiver.js place-order.js migrations/*.js";
    try_app("node", "exec node receiver.js", "node place-order.js", check).await;
}
