//! TLS settings, from PEM files.

use anyhow::{Context, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use std::path::Path;
use std::sync::Arc;

/// The system's authorities, and those in `extra`.
pub fn authorities(extra: Option<&Path>) -> anyhow::Result<rustls::RootCertStore> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    for certificate in extra.map(certificates).transpose()?.unwrap_or_default() {
        roots.add(certificate).context("a certificate authority is malformed")?;
    }
    Ok(roots)
}

/// Trusts the system's authorities, and those in `extra`.
pub fn client_config(extra: Option<&Path>) -> anyhow::Result<rustls::ClientConfig> {
    let roots = authorities(extra)?;
    let config = rustls::ClientConfig::builder_with_provider(provider());
    Ok(config
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds minutes faster")]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

pub fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let all: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read certificates from {}", path.display()))?;
    ensure!(!all.is_empty(), "{} holds no certificate", path.display());
    Ok(all)
}
