//! Receivers as they really are. What curl can deliver to, outboxd can.

mod certificates;
mod replies;
mod servers;
mod services;

use std::{path::PathBuf, process::Command, sync::Arc};

use harness::{Receiver, Scratch, output_of};
use rustls::{
    ServerConfig, SupportedProtocolVersion,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};

/// A directory of certificates `NAME.crt` and keys `NAME.key`, made as people make them.
pub struct Openssl(Scratch);

impl Openssl {
    pub fn new() -> Self {
        Self(Scratch::create())
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path(file)
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.path(file)).unwrap()
    }

    fn run(&self, line: &str) -> anyhow::Result<String> {
        output_of(Command::new("openssl").args(line.split_whitespace()).current_dir(self.path("")))
    }

    pub fn self_signed(&self, name: &str, options: &str) {
        let key = if options.contains("-newkey") { "" } else { "-newkey rsa:2048" };
        self.run(&format!("req -x509 {key} -nodes -keyout {name}.key -out {name}.crt {options}")).unwrap();
    }

    /// `openssl x509 -req` makes version 1 before OpenSSL 3.2. From then on, that takes an option.
    fn of_version_1(&self, name: &str, common_name: &str, ca: &str) {
        self.run(&format!("req -newkey rsa:2048 -nodes -keyout {name}.key -out {name}.csr -subj /CN={common_name}"))
            .unwrap();
        let rest = format!("-in {name}.csr -CA {ca}.crt -CAkey {ca}.key -out {name}.crt");
        let newer = self.run(&format!("req -x509v1 -config /dev/null {rest}"));
        newer.or_else(|_| self.run(&format!("x509 -req -set_serial 1 {rest}"))).unwrap();
        assert!(self.run(&format!("x509 -text -in {name}.crt")).unwrap().contains("Version: 1"));
    }

    /// The certificate and the key need not belong together.
    fn server_config(&self, certificate: &str, key: &str, version: &'static SupportedProtocolVersion) -> ServerConfig {
        let provider = CryptoProvider::get_default().unwrap().clone();
        let chain = CertificateDer::pem_file_iter(self.path(&format!("{certificate}.crt"))).unwrap();
        let key = PrivateKeyDer::from_pem_file(self.path(&format!("{key}.key"))).unwrap();
        let key = provider.key_provider.load_private_key(key).unwrap();
        let identity = SingleCertAndKey::from(CertifiedKey::new(chain.map(Result::unwrap).collect(), key));
        let builder = ServerConfig::builder_with_provider(provider).with_protocol_versions(&[version]).unwrap();
        builder.with_no_client_auth().with_cert_resolver(Arc::new(identity))
    }

    pub async fn serve(&self, name: &str) -> Receiver {
        Receiver::start_tls(self.server_config(name, name, &rustls::version::TLS13)).await
    }

    /// Whether curl can POST to the URL. `options` may name this directory's files.
    async fn curl(&self, url: &str, options: &str) -> bool {
        let mut curl = tokio::process::Command::new("curl");
        // There is no body, because curl 7.88 fails when an HTTP/2 server answers before it has read one, as nginx may.
        curl.args(["--silent", "--fail", "--noproxy", "*", "--max-time", "60", "--request", "POST", url]);
        curl.args(options.split_whitespace()).current_dir(self.path("")).output().await.unwrap().status.success()
    }
}
