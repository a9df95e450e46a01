//! A Kubernetes control plane: etcd and kube-apiserver, with RBAC, and without nodes or controllers.

use std::{
    path::{Path, PathBuf},
    process::Command,
    sync::Mutex,
};

use kube::config::{KubeConfigOptions, Kubeconfig};
use serde_json::json;

use crate::{Process, Scratch, free_port, output_of, wait};

pub struct Cluster {
    /// How to start the API server, and the process while it runs.
    server: Mutex<(Command, Option<Process>)>,
    _etcd: Process,
    pub port: u16,
    pub kubeconfig: PathBuf,
    /// The admin's.
    pub token: String,
    scratch: Scratch,
}

impl Cluster {
    /// Starts it, with the CRDs that `outboxd` prints.
    pub fn start(outboxd: &Path) -> Self {
        let scratch = Scratch::create();
        let (port, token) = (free_port(), format!("{:032x}", rand::random::<u128>()));
        let [client_url, peer_url] = [(); 2].map(|()| format!("http://127.0.0.1:{}", free_port()));
        let mut etcd = Command::new("etcd");
        etcd.args([
            "--listen-client-urls",
            &client_url,
            "--advertise-client-urls",
            &client_url,
            "--listen-peer-urls",
            &peer_url,
        ]);
        let etcd = Process::spawn(etcd.arg("--data-dir").arg(scratch.path("etcd")), &scratch.path("etcd.log"));

        let key = rcgen::KeyPair::generate().expect("a key can be made");
        let mut server = Command::new("kube-apiserver");
        server.args(["--etcd-servers", &client_url, "--secure-port", &port.to_string()]).args([
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--authorization-mode=RBAC",
            "--enable-priority-and-fairness=false",
            "--service-account-issuer=https://kubernetes.default.svc",
            // With loopback addresses for Services, a receiver can listen on one.
            "--service-cluster-ip-range=127.96.0.0/16",
        ]);
        server.arg("--cert-dir").arg(scratch.path("certs"));
        server.arg("--token-auth-file").arg(scratch.write("tokens.csv", format!("{token},admin,1,system:masters\n")));
        server.arg("--service-account-key-file").arg(scratch.write("accounts.pub", key.public_key_pem()));
        server.arg("--service-account-signing-key-file").arg(scratch.write("accounts.key", key.serialize_pem()));

        let mut cluster =
            Self { server: Mutex::new((server, None)), _etcd: etcd, port, kubeconfig: PathBuf::new(), token, scratch };
        cluster.kubeconfig = cluster.kubeconfig_for(None, port);
        cluster.resume();
        cluster.apply_crds(outboxd);
        // kubectl cached the kinds before the CRDs existed, and `api-resources` makes it read them again.
        wait::blocking(|| cluster.kubectl(&["api-resources"]).and_then(|_| cluster.kubectl(&["get", "outboxd"])));
        cluster
    }

    pub fn apply_crds(&self, outboxd: &Path) {
        let crds = output_of(Command::new(outboxd).arg("crds")).expect("outboxd prints its CRDs");
        let crds = self.scratch.write("crds.yaml", crds);
        self.kubectl(&["apply", "-f", &crds.to_string_lossy()]).expect("the API server takes the CRDs");
        wait::blocking(|| self.kubectl(&["wait", "--for=condition=Established", "crd", "--all"]));
    }

    /// Kills the API server.
    pub fn crash(&self) {
        self.server.lock().unwrap().1 = None;
    }

    pub fn resume(&self) {
        let (command, process) = &mut *self.server.lock().unwrap();
        *process = Some(Process::spawn(command, &self.scratch.path("kube-apiserver.log")));
        wait::blocking(|| self.kubectl(&["get", "--raw=/readyz"]));
    }

    /// A kubeconfig with another token than the admin's, or for a proxy's port.
    pub fn kubeconfig_for(&self, token: Option<&str>, port: u16) -> PathBuf {
        let cluster = json!({"server": format!("https://127.0.0.1:{port}"), "certificate-authority": self.scratch.path("certs/apiserver.crt")});
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "local",
            "clusters": [{"name": "local", "cluster": cluster}],
            "users": [{"name": "local", "user": {"token": token.unwrap_or(&self.token)}}],
            "contexts": [{"name": "local", "context": {"cluster": "local", "user": "local"}}],
        });
        self.scratch.write(&format!("kubeconfig-{:08x}", rand::random::<u32>()), config.to_string())
    }

    pub fn kubectl(&self, arguments: &[&str]) -> anyhow::Result<String> {
        let mut kubectl = Command::new("kubectl");
        output_of(
            kubectl.env("KUBECONFIG", &self.kubeconfig).env("KUBECACHEDIR", self.scratch.path("cache")).args(arguments),
        )
    }

    pub async fn client(&self) -> kube::Client {
        let kubeconfig = Kubeconfig::read_from(&self.kubeconfig).expect("the kubeconfig was just written");
        let config = kube::Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default()).await;
        config.expect("the kubeconfig is valid").try_into().expect("a client can be made")
    }
}
