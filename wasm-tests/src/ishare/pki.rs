//! A throwaway PKI, with every kind of chain that the cases name.

use std::sync::LazyLock;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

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
    const SHA256_WITH_RSA: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 0x01, 0x01, 0x0b];
    let algorithm = sequence(&[tagged(6, SHA256_WITH_RSA), tagged(5, &[])]);
    let name = |terms: Terms| {
        sequence(&[tagged(0x31, &sequence(&[tagged(6, &[0x55, 4, 5]), tagged(0x13, terms.subject.as_bytes())]))])
    };
    let end = if terms.has_expired { b"210101000000Z" } else { b"491231000000Z" };
    let critical =
        |id, value: Vec<u8>| sequence(&[tagged(6, &[0x55, 0x1d, id]), tagged(1, &[0xff]), tagged(4, &value)]);
    let constraints =
        terms.authority.map(|length| [tagged(1, &[0xff]), length.map_or(vec![], |length| tagged(2, &[length]))]);
    let mut extensions = vec![critical(19, sequence(&constraints.unwrap_or_default()))];
    // A participant's certificate has no key usage, so that only its `CA:FALSE` stands in the way.
    let usage = if terms.signs_no_certificates { [7, 0x80] } else { [2, 0x04] };
    extensions.extend(terms.authority.map(|_| critical(15, tagged(3, &usage))));
    extensions.extend(terms.has_unknown_critical_extension.then(|| critical(99, tagged(5, &[]))));
    let public_key: String =
        Key::new(Alg::RS256, terms.key).public_pem().lines().filter(|line| !line.starts_with('-')).collect();
    let body = sequence(&[
        tagged(0xa0, &tagged(2, &[2])),
        tagged(2, &[1]),
        algorithm.clone(),
        name(issuer),
        sequence(&[tagged(0x17, b"200101000000Z"), tagged(0x17, end)]),
        name(terms),
        STANDARD.decode(public_key).unwrap(),
        tagged(0xa3, &sequence(&extensions)),
    ]);
    let signature = [vec![0], Key::new(Alg::RS256, issuer.key).signature(&body)].concat();
    sequence(&[body, algorithm, tagged(3, &signature)])
}

fn sequence(parts: &[Vec<u8>]) -> Vec<u8> {
    tagged(0x30, &parts.concat())
}

fn tagged(tag: u8, content: &[u8]) -> Vec<u8> {
    let length = match u16::try_from(content.len()).unwrap().to_be_bytes() {
        [0, short @ ..0x80] => vec![short],
        [0, one] => vec![0x81, one],
        [high, low] => vec![0x82, high, low],
    };
    [&[tag], length.as_slice(), content].concat()
}

fn pem(der: &[u8]) -> String {
    format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines(&STANDARD.encode(der)))
}

fn lines(text: &str) -> String {
    text.as_bytes().chunks(64).map(|line| str::from_utf8(line).unwrap()).collect::<Vec<_>>().join("\n")
}
