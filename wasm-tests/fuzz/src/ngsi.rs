//! NGSI-LD's expressions, ids, queries and subscriptions.

use percent_encoding::percent_decode_str;
use postern_engine::Headers;
use postern_engine::fuzzing::{Contexts, Language, check_id, check_query_body, check_subscription};

pub fn read(bytes: &[u8]) {
    let Ok(text) = str::from_utf8(bytes) else { return };
    for language in [Language::Q, Language::Scopes, Language::Types] {
        let Ok(written) = language.bracket(text) else { continue };
        // As Scorpio reads it: without quotes, and decoded once more.
        let mut depth = 0;
        for byte in percent_decode_str(&written.replace('"', "")) {
            depth += i32::from(byte == b'(') - i32::from(byte == b')');
            assert!(depth >= i32::from(byte == b'|' && language != Language::Types), "{written} leaves its brackets");
        }
    }
    if check_id(text).is_ok() {
        assert!(!percent_decode_str(text).any(|byte| b",'%".contains(&byte)), "{text} has a second reading");
    }
    if let Ok(body) = serde_json::from_str::<serde_json::Value>(text) {
        _ = Contexts::of(&Headers::default(), Some(&body), |_| false);
        if check_query_body(&body).is_ok() || check_subscription(&body, true).is_ok() {
            assert_ne!(body["join"], "inline");
        }
    }
}
