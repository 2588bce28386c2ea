use serde_json::{Value, json};

use super::{Receipt, check_query, errors};
use crate::authz::{RequestContext, ResponseFilter, UpstreamResponse};
use crate::base::{Denial, Headers, HostResponse, Pending, Request, Task};
use crate::testing::Fixture;

struct ListError;

impl ResponseFilter for ListError {
    fn run<'a>(self: Box<Self>, response: &'a UpstreamResponse) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async {
            errors::reduce(response, response.cx.env.model_info.error_members).await;
            Ok(())
        })
    }
}

/// What the client gets of `body`, as the response to a filtered GET or to another method's receipt.
fn told(method: &str, status: u16, headers: Headers, body: &str) -> String {
    let fixture = Fixture::new(json!({ "limits": { "item_bytes": 1024 } }));
    let cx = RequestContext::new(&fixture.authorizer.env, Request::new(method, "/"));
    let filter: Box<dyn ResponseFilter> = if method == "GET" { Box::new(ListError) } else { Receipt::new(&cx, "id") };
    let (response, task) = UpstreamResponse::start(&cx, filter, status, headers);
    let mut chunks = body.as_bytes().chunks(3).map(<[u8]>::to_vec);
    task.finish(|_| HostResponse::Chunk(chunks.next())).unwrap();
    assert_eq!(chunks.next(), None, "what is left unread would reach the client");
    String::from_utf8(response.take_sent()).unwrap()
}

#[test]
fn a_4xx_keeps_the_plain_members_of_the_models_form() {
    for (body, want) in [
        (r#"{"type":"t","code":409,"message":"m","items":["X"]}"#, r#"{"code":409,"message":"m","type":"t"}"#),
        (r#"{ "code": -1.50, "message": {"row":"X"}, "type": ["X"], "Message": "X" }"#, r#"{"code":-1.50}"#),
        (r#"{"message":"m","message":["X"],"code":1}"#, r#"{"code":1}"#),
    ] {
        assert_eq!(told("GET", 409, Headers::default(), body), want);
    }
}

#[test]
fn any_other_error_gets_the_filters_own_body_with_the_services_status() {
    let (plain, long) = (Headers::default(), format!(r#"{{"message":"{}"}}"#, "X".repeat(1024)));
    for (method, status, headers, body) in [
        ("GET", 500, &plain, r#"{"message":"X"}"#),
        ("GET", 404, &plain, r#"[{"message":"X"}]"#),
        ("GET", 404, &plain, r#"{"message":"X"} X"#),
        ("GET", 400, &plain, r#"{"rows":"X"}"#),
        ("GET", 400, &plain, &long),
        ("GET", 400, &Headers::from([("content-encoding", "br")]), r#"{"message":"X"}"#),
        ("PUT", 409, &plain, r#"{"message":"X"}"#),
    ] {
        let got = told(method, status, headers.clone(), body);
        assert!(!got.contains('X'), "{got}");
        assert_eq!(serde_json::from_str::<Value>(&got).unwrap()["code"], status, "{body}");
    }
}

#[test]
fn a_receipt_has_only_the_new_id() {
    for (method, status, body, want) in [
        ("POST", 201, r#"{"id":"n","name":"X"}"#, r#"{"id":"n"}"#),
        ("POST", 200, r#"{"ID":7,"name":"X"}"#, r#"{"ID":7}"#),
        ("PUT", 201, r#"{"id":"n","name":"X"}"#, r#"{"id":"n"}"#),
        ("POST", 201, r#" [{"id":1,"name":"X"},"X",{"id":2}]"#, r#"[{"id":1},{"id":2}]"#),
        ("POST", 201, r#"{"id":{"name":"X"}}"#, "{}"),
        ("POST", 200, r#"[{"id":"X"}]"#, "[]"),
        ("POST", 303, r#"{"id":"X"}"#, "{}"),
        ("PUT", 200, r#"{"id":"X"}"#, "{}"),
        ("DELETE", 200, "X", "{}"),
        ("PUT", 200, "", ""),
    ] {
        assert_eq!(told(method, status, Headers::default(), body), want, "{method} {status} {body}");
    }
}

#[test]
fn a_filtered_caller_may_page_and_send_known_parameters() {
    let fixture = Fixture::new(json!({ "token": { "query_parameter": "t" } }));
    for (query, body, is_allowed) in [
        ("", "", true),
        ("crs=local&limit=1&offset=20&page%5Bsize%5D=5&per_page=3&t=token", "", true),
        ("sort=name&limit=1", "", false),
        ("crs=local;sort=name", "", false),
        ("%73ort=name", "", false),
        ("CRS=local", "", false),
        ("crs%5Bname%5D=a", "", false),
        ("page=last", "", false),
        ("offset=ann", "", false),
        ("after=17", "", false),
        ("name", "", false),
        ("", r#"{"sort":"name"}"#, false),
    ] {
        let request = Request { has_body: !body.is_empty(), ..Request::new("GET", &format!("/?{query}")) };
        let cx = RequestContext::new(&fixture.authorizer.env, request);
        let task = Task::start(cx.io.clone(), async move { check_query(&cx, |name| name == "crs", "`query`").await });
        let got = fixture.finish(task, body.as_bytes(), &|call| panic!("unexpected {call:?}"));
        assert_eq!(got.map_err(|denial| denial.status()), if is_allowed { Ok(()) } else { Err(403) }, "{query}{body}");
    }
}
