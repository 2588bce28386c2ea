use std::cell::Cell;

use serde_json::{Value, json};

use super::*;
use crate::base::{Capabilities, Level, Offline, Platform, SharedData, SignatureCheck, Time};
use crate::testing::{NOON, jwks, key, key_set, merged};

fn verdict(keys: &KeySet, compact: &str, platform: &dyn Platform) -> Result<(), VerifyError> {
    keys.verify(&Jws::parse(compact.as_bytes()).unwrap(), platform).map(drop)
}

fn set_of(keys: &[Value]) -> (KeySet, Vec<String>) {
    let mut warnings = Vec::new();
    (KeySet::from_jwks(&json!({ "keys": keys }), &mut |warning| warnings.push(warning)).unwrap(), warnings)
}

/// One key on each NIST curve, through the PEM reader.
fn curve_keys() -> [SigningKey; 3] {
    let pems = [
        p256::SecretKey::from_slice(&[1; 32]).unwrap().to_sec1_pem(Default::default()).unwrap(),
        p384::SecretKey::from_slice(&[1; 48]).unwrap().to_sec1_pem(Default::default()).unwrap(),
        p521::SecretKey::from_slice(&[1; 66]).unwrap().to_sec1_pem(Default::default()).unwrap(),
    ];
    pems.map(|pem| SigningKey::from_pem(&pem.replace('\n', " ")).unwrap())
}

#[test]
fn each_key_verifies_its_own_signature_and_no_other() {
    let keys: Vec<_> = curve_keys().into_iter().chain([key(1), key(2)]).collect();
    for (signer, signing) in keys.iter().enumerate() {
        let compact = signing.sign(json!({}), b"prose").unwrap();
        for (checker, checking) in keys.iter().enumerate() {
            let got = verdict(&set_of(&[checking.public_jwk()]).0, &compact, &Offline::at(NOON));
            assert_eq!(got.is_ok(), signer == checker, "{signer} {checker}");
        }
    }
}

/// A token whose header and payload are exactly these texts, with an empty signature.
fn unsigned(header: &str, payload: &str) -> String {
    format!("{}.{}.", URL_SAFE_NO_PAD.encode(header), URL_SAFE_NO_PAD.encode(payload))
}

#[test]
fn headers_are_read_otherwise_than_jwt_compact_reads_them() {
    let hex_thumbprint = format!(r#""x5t":"{}""#, "9f".repeat(20));
    for (members, error) in [
        (r#""cty":"JWT""#, None),
        (r#""cty":"application/json""#, None),
        (&hex_thumbprint, None),
        (r#""x5t":"""#, None),
        (r#""crit":["x"],"x":1"#, Some(JwsError::Critical)),
        (r#""crit":[]"#, Some(JwsError::Critical)),
        (r#""x5c":["a"],"x5c":["b"]"#, Some(JwsError::BadHeader)),
        (r#""jwk":{"kty":"EC","kty":"RSA"}"#, Some(JwsError::BadHeader)),
    ] {
        let compact = unsigned(&format!(r#"{{"alg":"EdDSA",{members}}}"#), "{}");
        assert_eq!(Jws::parse(compact.as_bytes()).err(), error, "{members}");
        assert_eq!(jwt_compact::UntrustedToken::new(&compact).is_ok(), error.is_some(), "{members}");
    }
}

#[test]
fn a_header_with_a_repeated_or_mistyped_member_is_refused() {
    for (header, error) in [
        (r#"{"alg":"EdDSA","alg":"EdDSA"}"#, JwsError::BadHeader),
        (r#"{"alg":"EdDSA","kid":"1","kid":"2"}"#, JwsError::BadHeader),
        (r#"{"alg":"EdDSA","cty":"JWT","typ":"JWT","typ":"at+jwt"}"#, JwsError::BadHeader),
        (r#"{"alg":"EdDSA","kid":1}"#, JwsError::BadHeader),
        (r#"{"alg":"EdDSA","cty":"JWT","crit":["x"]}"#, JwsError::Critical),
        (r#"["EdDSA"]"#, JwsError::BadHeader),
        (r#"{"alg":"none"}"#, JwsError::Algorithm),
        (r#"{"alg":null}"#, JwsError::Algorithm),
        ("{}", JwsError::Algorithm),
    ] {
        assert_eq!(Jws::parse(unsigned(header, "{}").as_bytes()).err(), Some(error), "{header}");
    }
}

#[test]
fn the_signature_covers_what_jwt_compact_cannot_read() {
    let platform = Offline::at(NOON);
    for (header, claims) in [
        (json!({}), r#"{"sub":"a"}"#),
        (json!({}), r#"{"sub":"a","iat":"1"}"#),
        (json!({ "cty": "JWT" }), r#"{"sub":"a"}"#),
        (json!({ "x5t": "" }), r#"{"sub":"a","iat":"1"}"#),
    ] {
        let signed = key(1).sign(header.clone(), claims.as_bytes()).unwrap();
        assert_eq!(verdict(&key_set(&[1]), &signed, &platform), Ok(()), "{header} {claims}");
        let others = [
            key(1).sign(merged(header.clone(), json!({ "cty": "other" })), claims.as_bytes()).unwrap(),
            key(1).sign(header.clone(), claims.replace(r#""a""#, r#""b""#).as_bytes()).unwrap(),
            key(1).sign(header.clone(), b"").unwrap(),
            key(2).sign(header.clone(), claims.as_bytes()).unwrap(),
        ];
        for other in others {
            let forged = format!("{}.{}", signed.rsplit_once('.').unwrap().0, other.rsplit_once('.').unwrap().1);
            assert!(verdict(&key_set(&[1]), &forged, &platform).is_err(), "{header} {claims}");
        }
    }
}

#[test]
fn the_payload_keeps_its_bytes() {
    let payload = "{ \"b\": 1.50,\n\"a\": \"\\u0041\" }";
    assert_eq!(Jws::parse(unsigned(r#"{"alg":"EdDSA"}"#, payload).as_bytes()).unwrap().payload, payload.as_bytes());
}

#[test]
fn a_public_key_is_read_by_its_algorithm_and_only_as_pem() {
    for signing in curve_keys().into_iter().chain([key(1)]) {
        let der = signing.public_key().unwrap().der().to_vec();
        let text = |label| pem::encode(&pem::Pem::new(label, der.clone()));
        // YAML may fold or indent the lines.
        for separator in ["\n", " ", "\r\n    "] {
            assert_eq!(PublicKey::from_pem(&text("PUBLIC KEY").replace("\r\n", separator)).unwrap().der(), der);
        }
        let error = |text: &str| PublicKey::from_pem(text).err().unwrap().to_string();
        assert!(error(&base64::engine::general_purpose::STANDARD.encode(&der)).contains("-----BEGIN PUBLIC KEY-----"));
        assert!(error(&text("PRIVATE KEY")).contains("give its public half"));
    }
    let x25519 = [&b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x6e\x03\x21\x00"[..], &[9; 32]].concat();
    assert!(matches!(PublicKey::from_der(&x25519), Err(KeyError::UnsupportedType)));
}

#[test]
fn a_pkcs8_key_is_read_by_its_algorithm() {
    use p256::pkcs8::EncodePrivateKey as _;
    use rsa::pkcs8::EncodePrivateKey as _;
    for (der, algorithm) in [
        (p256::SecretKey::from_slice(&[1; 32]).unwrap().to_pkcs8_der().unwrap().as_bytes(), Algorithm::Es256),
        (p384::SecretKey::from_slice(&[1; 48]).unwrap().to_pkcs8_der().unwrap().as_bytes(), Algorithm::Es384),
        (p521::SecretKey::from_slice(&[1; 66]).unwrap().to_pkcs8_der().unwrap().as_bytes(), Algorithm::Es512),
        (ed25519_dalek::SigningKey::from_bytes(&[1; 32]).to_pkcs8_der().unwrap().as_bytes(), Algorithm::EdDsa),
    ] {
        let read = |label| SigningKey::from_pem(&pem::encode(&pem::Pem::new(label, der)));
        assert_eq!(read("PRIVATE KEY").unwrap().algorithm(), algorithm);
        assert!(matches!(read("ENCRYPTED PRIVATE KEY"), Err(KeyError::UnreadablePrivate)));
    }
}

#[test]
fn a_pem_block_that_is_cut_off_is_damaged() {
    let block = pem::encode(&pem::Pem::new("PRIVATE KEY", [7; 90]));
    let cut = block.split_at(60).0;
    assert_eq!(pem_blocks(&block.repeat(2)).unwrap().len(), 2);
    assert!(pem_blocks(&format!("{block}{cut}")).is_none());
    assert!(matches!(SigningKey::from_pem(cut), Err(KeyError::UnreadablePrivate)));
}

#[test]
fn a_key_set_in_a_string_is_refused_with_the_remedy() {
    let error = KeySet::from_jwks(&jwks(&[1]).to_string().into(), &mut drop).err().unwrap().to_string();
    assert!(error.contains(r#"write {"keys": [...]} with no quotes"#), "{error}");
}

#[test]
fn a_key_id_narrows_the_choice() {
    let [p256, ..] = curve_keys();
    for (signer, header, want) in [
        (&key(1), json!({ "kid": "1" }), Ok(())),
        (&key(2), json!({}), Ok(())),
        (&key(2), json!({ "kid": "1" }), Err(VerifyError::BadSignature)),
        (&key(1), json!({ "kid": "3" }), Err(VerifyError::UnknownKey)),
        (&p256, json!({ "kid": "1" }), Err(VerifyError::WrongAlgorithm)),
    ] {
        assert_eq!(verdict(&key_set(&[1, 2]), &signer.sign(header, b"").unwrap(), &Offline::at(NOON)), want);
    }
}

#[test]
fn one_odd_key_does_not_spoil_the_set() {
    let good = |changes| merged(key(1).public_jwk(), changes);
    let modulus = |characters| json!({ "kty": "RSA", "e": "AQAB", "n": format!("{}w", "_".repeat(characters)) });
    let (keys, warnings) = set_of(&[
        good(json!({ "status": "active", "alg": "" })),
        modulus(341),
        good(json!({ "use": "enc" })),
        good(json!({ "key_ops": ["encrypt"] })),
        good(json!({ "alg": "RS256", "kid": "a\nb" })),
        modulus(337),
        json!({ "kty": "RSA", "e": "", "n": "" }),
        json!({ "kty": "EC", "crv": "P-256", "x": "AQ", "y": "AQ" }),
        json!({ "kty": "OKP", "crv": "Ed25519", "x": format!("AQ{}", "A".repeat(41)) }),
        json!({ "kty": "oct", "k": "AQ" }),
        json!(7),
    ]);
    assert_eq!((keys.len(), warnings.len()), (2, 7), "{warnings:?}");
    assert!(warnings[0].starts_with("key `a\\nb` is skipped") && warnings[1].contains("2024 bits is too weak"));
}

#[test]
fn a_key_that_leaves_the_set_is_withdrawn() {
    let mut keys = key_set(&[1, 2]);
    let used = [1, 2].map(|seed| key(seed).sign(json!({}), b"").unwrap());
    let used = used.map(|compact| keys.verify(&Jws::parse(compact.as_bytes()).unwrap(), &Offline::at(NOON)).unwrap());
    keys.update(KeySet::from_jwks(&jwks(&[2, 2, 3]), &mut drop).unwrap());
    assert_eq!(used.each_ref().map(|key| key.is_withdrawn()), [true, false]);
    keys.update(key_set(&[3]));
    assert!(used[1].is_withdrawn());
}

#[test]
fn a_key_is_withdrawn_however_often_it_was_listed() {
    let compact = key(1).sign(json!({}), b"").unwrap();
    for (first, second) in [([1, 1], [1, 2]), ([1, 1], [1, 1]), ([1, 2], [1, 1])] {
        let mut keys = key_set(&first);
        let used = keys.verify(&Jws::parse(compact.as_bytes()).unwrap(), &Offline::at(NOON)).unwrap();
        keys.update(key_set(&second));
        assert!(!used.is_withdrawn(), "{first:?} {second:?}");
        keys.update(key_set(&[2]));
        assert!(used.is_withdrawn(), "{first:?} {second:?}");
    }
}

/// Gives the same verdict on every signature.
struct Host(Offline, Cell<bool>);

impl Platform for Host {
    fn now(&self) -> Time {
        self.0.now()
    }
    fn log(&self, _: Level, _: &str) {}
    fn count(&self, _: &str, _: u64) {}
    fn gauge(&self, _: &str, _: u64) {}
    fn shared_data(&self) -> &dyn SharedData {
        self.0.shared_data()
    }
    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }
    fn verify_signature(&self, _: &SignatureCheck<'_>) -> Option<bool> {
        Some(self.1.get())
    }
}

#[test]
fn a_host_that_cannot_use_a_key_does_not_lock_its_callers_out() {
    let ([signer, ..], host) = (curve_keys(), Host(Offline::at(NOON), Cell::new(false)));
    let (keys, compact) = (set_of(&[signer.public_jwk()]).0, signer.sign(json!({}), b"").unwrap());
    let verdicts = [false, true, false].map(|says| {
        host.1.set(says);
        verdict(&keys, &compact, &host).is_ok()
    });
    assert_eq!(verdicts, [true, true, false]);
}
