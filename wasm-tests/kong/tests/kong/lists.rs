//! The headers of a filtered list, where Kong replaces only the first copy of a header.

use postern_kong_tests::{OnKong, on_each_host};
use postern_wasm_tests::{Gateway, Guarded, Issuer, Reply, Request, config};
use serde_json::json;

use crate::filter::{POLICY, claims};

on_each_host![a_filtered_list_keeps_only_harmless_headers_and_a_redirect_has_no_body];

fn a_filtered_list_keeps_only_harmless_headers_and_a_redirect_has_no_body(host: &OnKong) {
    let issuer = Issuer::start();
    let hub = Guarded::on(host, &config(&issuer, POLICY, json!({})));
    for (status, body) in [(200, r#"["p1"]"#), (302, "")] {
        let headers = [
            ("link", "</v2/providers?page=2>; rel=next"),
            ("link", "</v2/providers?page=9>; rel=last"),
            ("cache-control", "public"),
            ("cache-control", "max-age=60"),
            ("x-totalcount", "2"),
            ("set-cookie", "a=1"),
            ("set-cookie", "b=2"),
        ];
        let reply = Reply::json(status, &json!(["p1", "p2"]));
        hub.service.reply(headers.iter().fold(reply, |reply, (name, value)| reply.header(name, value)));
        let response = hub.send(&Request::get("/v2/providers").bearer(&issuer.token(claims("driver"))));
        assert_eq!((response.status, response.text().as_str(), response.whole), (status, body, true));
        assert_eq!(response.headers.all("link"), ["</v2/providers?page=2>; rel=next"]);
        assert_eq!(response.headers.all("cache-control"), ["private, no-store"]);
        assert_eq!(response.headers.all("set-cookie"), ["a=1", "b=2"]);
        assert_eq!(response.header("x-totalcount"), None);
    }
}
