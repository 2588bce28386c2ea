//! A throwaway PKI, with every kind of chain that the cases name.

use std::sync::LazyLock;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use rsa::pkcs1v15::{Signature, SigningKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use x509_cert::builder::profile::BuilderProfile;
use x509_cert::builder::{self, Builder, CertificateBuilder};
use x509_cert::der::asn1::{Null, ObjectIdentifier};
use x509_cert::der::{DateTime, DecodePem, Encode};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage, KeyUsages};
use x509_cert::name::Name;
use x509_cert::spki::SubjectPublicKeyInfoRef;
use x509_cert::time::{Time, Validity};
use x509_cert::{SubjectPublicKeyInfo, TbsCertificate};

use crate::{Alg, Key, base64url};

/// DER certificates and the key of the first.
pub struct Credentials {
    pub key: Key,
    pub chain: Vec<Vec<u8>>,
}

/// What a certificate says.
#[derive(Clone, Copy, Default)]
struct Terms<'a> {
    subject: &'a str,
    key: &'a str,
    /// For an authority, with its path length.
    authority: Option<Option<u8>>,
    signs_no_certificates: bool,
    has_unknown_critical_extension: bool,
    has_expired: bool,
}

const ROOT: Terms = authority("Root", "root");
const ISSUING: Terms = authority("Issuing", "issuing");
const LISTED_ISSUING: Terms = authority("Listed issuing", "issuing");
const WITHDRAWN: Terms = authority("Withdrawn", "root");
const INVALID: Terms = authority("Invalid", "root");
const WITHDRAWN_ISSUING: Terms = authority("Withdrawn issuing", "issuing");
const SHORT_ROOT: Terms = Terms { authority: Some(Some(0)), ..authority("Short", "root") };

static LIST: LazyLock<Value> = LazyLock::new(|| {
    let entry = |der: Vec<u8>, status: &str, validity: &str| {
        let fingerprint: String = Sha256::digest(&der).iter().map(|byte| format!("{byte:02X}")).collect();
        json!({ "subject": "any", "certificate_fingerprint": fingerprint, "status": status, "validity": validity })
    };
    let mut in_lower_case = entry(issue(LISTED_ISSUING, ROOT), "granted", "valid");
    in_lower_case["certificate_fingerprint"] =
        in_lower_case["certificate_fingerprint"].as_str().unwrap().to_lowercase().into();
    json!([
        entry(issue(ROOT, ROOT), "granted", "valid"),
        entry(issue(SHORT_ROOT, SHORT_ROOT), "granted", "valid"),
        entry(issue(WITHDRAWN, WITHDRAWN), "withdrawn", "valid"),
        entry(issue(INVALID, INVALID), "granted", "invalid"),
        entry(issue(WITHDRAWN_ISSUING, ROOT), "withdrawn", "valid"),
        in_lower_case,
    ])
});

/// The satellite's claim `trusted_list`.
pub fn trusted_list() -> Value {
    LIST.clone()
}

pub fn root_pem() -> String {
    pem(&issue(ROOT, ROOT))
}

/// A JWT of `party`'s, made as the case file's `signing` says.
pub fn sign(party: &str, signing: &str, claims: &Value) -> String {
    let Credentials { mut key, chain } = Credentials::of(party, signing);
    let mut x5c: Vec<_> = chain.iter().map(|der| STANDARD.encode(der)).collect();
    if signing == "wrapped-x5c" {
        x5c = x5c.iter().map(|text| lines(text)).collect();
    }
    let mut header = json!({ "alg": "RS256", "typ": "JWT", "x5c": x5c });
    match signing {
        "wrong-key" => key = Key::new(Alg::RS256, "rogue"),
        "no-x5c" => drop(header.as_object_mut().unwrap().remove("x5c")),
        "alg-hs256" => header["alg"] = "HS256".into(),
        "alg-none" => {
            header["alg"] = "none".into();
            return format!("{}.{}.", base64url(header.to_string()), base64url(claims.to_string()));
        }
        _ => {}
    }
    key.sign_with(header, claims)
}

impl Credentials {
    pub fn of(party: &str, signing: &str) -> Self {
        let own = Terms { subject: party, key: "party", ..Terms::default() };
        let under = |issuing, root| vec![issue(own, issuing), issue(issuing, root), issue(root, root)];
        let before_genuine = |first: Vec<Vec<u8>>| [first, vec![issue(ISSUING, ROOT), issue(ROOT, ROOT)]].concat();
        let (rogue, participant) =
            (Terms { key: "rogue", ..ISSUING }, Terms { subject: "EU.EORI.NLPEER", key: "rogue", ..own });
        let chain = match signing {
            "listed-issuing-ca" => vec![issue(own, LISTED_ISSUING), issue(LISTED_ISSUING, ROOT)],
            "untrusted-ca" => under(ISSUING, authority("Unlisted", "rogue")),
            "withdrawn-ca" => under(ISSUING, WITHDRAWN),
            "withdrawn-issuing-ca" => under(WITHDRAWN_ISSUING, ROOT),
            "invalid-ca" => under(ISSUING, INVALID),
            "expired-ca" => under(Terms { has_expired: true, ..ISSUING }, ROOT),
            "ca-without-key-cert-sign" => under(Terms { signs_no_certificates: true, ..ISSUING }, ROOT),
            "unknown-critical-extension" => under(Terms { has_unknown_critical_extension: true, ..ISSUING }, ROOT),
            "path-too-long" => under(ISSUING, SHORT_ROOT),
            "only-the-root" => vec![issue(ROOT, ROOT)],
            "expired-certificate" => before_genuine(vec![issue(Terms { has_expired: true, ..own }, ISSUING)]),
            "issued-by-participant" => before_genuine(vec![issue(own, participant), issue(participant, ISSUING)]),
            "forged-leaf" => before_genuine(vec![issue(own, rogue)]),
            "forged-ca" => vec![issue(own, rogue), issue(rogue, Terms { key: "rogue", ..ROOT }), issue(ROOT, ROOT)],
            "" | "wrapped-x5c" | "wrong-key" | "no-x5c" | "alg-none" | "alg-hs256" => under(ISSUING, ROOT),
            other => panic!("unknown signing {other}"),
        };
        Self { key: Key::new(Alg::RS256, own.key), chain }
    }

    pub fn chain_pem(&self) -> String {
        self.chain.iter().map(|der| pem(der)).collect()
    }
}

const fn authority(subject: &'static str, key: &'static str) -> Terms<'static> {
    let (signs_no_certificates, has_unknown_critical_extension, has_expired) = (false, false, false);
    Terms { subject, key, authority: Some(None), signs_no_certificates, has_unknown_critical_extension, has_expired }
}

/// The same terms always give the same bytes. The `openssl` command cannot make most of the faulty ones.
fn issue(terms: Terms, issuer: Terms) -> Vec<u8> {
    let new_year = |year| Time::from(DateTime::new(year, 1, 1, 0, 0, 0).unwrap());
    let validity = Validity::new(new_year(2020), new_year(if terms.has_expired { 2021 } else { 2049 }));
    let public_key = SubjectPublicKeyInfo::from_pem(Key::new(Alg::RS256, terms.key).public_pem()).unwrap();
    let names = Names { subject: terms.subject, issuer: issuer.subject };
    let mut builder = CertificateBuilder::new(names, 1u8.into(), validity, public_key).unwrap();

    let constraints =
        BasicConstraints { ca: terms.authority.is_some(), path_len_constraint: terms.authority.flatten() };
    builder.add_extension((true, &constraints)).unwrap();
    // A participant's certificate has no key usage, so that only its `CA:FALSE` stands in the way.
    if terms.authority.is_some() {
        let usage = if terms.signs_no_certificates { KeyUsages::DigitalSignature } else { KeyUsages::KeyCertSign };
        builder.add_extension((true, &KeyUsage(usage.into()))).unwrap();
    }
    if terms.has_unknown_critical_extension {
        builder.add_extension((ObjectIdentifier::new_unwrap("2.5.29.99"), true, &Null)).unwrap();
    }
    let signer = SigningKey::<Sha256>::new(Key::new(Alg::RS256, issuer.key).rsa_secret().clone());
    builder.build::<_, Signature>(&signer).unwrap().to_der().unwrap()
}

/// A profile that adds no extension, where the crate's own would mend a faulty certificate.
struct Names<'a> {
    subject: &'a str,
    issuer: &'a str,
}

impl BuilderProfile for Names<'_> {
    fn get_issuer(&self, _: &Name) -> Name {
        format!("serialNumber={}", self.issuer).parse().unwrap()
    }

    fn get_subject(&self) -> Name {
        format!("serialNumber={}", self.subject).parse().unwrap()
    }

    fn build_extensions(
        &self,
        _: SubjectPublicKeyInfoRef<'_>,
        _: SubjectPublicKeyInfoRef<'_>,
        _: &TbsCertificate,
    ) -> builder::Result<Vec<Extension>> {
        Ok(Vec::new())
    }
}

fn pem(der: &[u8]) -> String {
    format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines(&STANDARD.encode(der)))
}

fn lines(text: &str) -> String {
    text.as_bytes().chunks(64).map(|line| str::from_utf8(line).unwrap()).collect::<Vec<_>>().join("\n")
}
