//! Tiny modules that make the host calls they are told to, and log what comes back.

use std::collections::BTreeMap;
use std::fmt::Write;

use postern_kong_tests::{Kong, OnKong};
use postern_wasm_tests::{Gateway, Guarded, Host, wait_for};
use serde_json::json;

use self::Argument::{Bytes, Number};

/// The last digit of a note's number. Whatever the host hands over lands after it, as the rest of the note.
const NOTE_END: usize = 0x8000;
const DIGITS: usize = 7;

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub enum Callback {
    Configure,
    Tick,
    RequestHeaders,
    RequestBody,
    CallResponse,
    ResponseHeaders,
    ResponseBody,
}

#[derive(Clone)]
pub enum Act {
    /// Notes the status, and any bytes handed over.
    Call(&'static str, Vec<Argument>),
    /// Notes the callback's parameter at this position.
    Note(usize),
    Pause,
    Return(u32),
    Trap,
}

#[derive(Clone)]
pub enum Argument {
    Number(u32),
    Long(u64),
    /// An address and a length.
    Bytes(Vec<u8>),
    /// Where the host writes the address and length of what it hands over.
    Out,
    /// Where the host writes an id, and that id.
    IdOut,
    Id,
}

#[derive(Default)]
pub struct Probe(BTreeMap<Callback, Vec<Act>>);

pub fn on(callback: Callback, acts: impl Into<Vec<Act>>) -> Probe {
    Probe::default().on(callback, acts)
}

pub fn text(text: &str) -> Argument {
    Bytes(text.into())
}

pub fn property(path: &str) -> Act {
    Act::Call("get_property", vec![text(&path.replace('.', "\0")), Argument::Out])
}

pub fn set_property(path: &str, value: &str) -> Act {
    Act::Call("set_property", vec![text(&path.replace('.', "\0")), text(value)])
}

pub fn http_call(target: &str) -> Act {
    let headers = map(&[(":method", "GET"), (":path", "/"), (":authority", "peer")]);
    Act::Call("http_call", vec![text(target), headers, text(""), map(&[]), Number(60_000), Argument::IdOut])
}

pub fn reply(headers: &[(&str, &str)]) -> Act {
    Act::Call("send_local_response", vec![Number(403), text(""), text("no"), map(headers), Number(u32::MAX)])
}

/// The notes so far, once there are `count` of them.
pub fn notes(gateway: &Kong, count: usize) -> Vec<String> {
    let note = |line: &str| {
        let (number, rest) = line.split_once("note ")?.1.split_once('|')?.0.split_at_checked(DIGITS)?;
        Some(format!("{} {rest}", number.parse::<u32>().ok()?).trim_end().to_owned())
    };
    let notes = || gateway.log().lines().filter_map(note).collect::<Vec<_>>();
    wait_for("the probe's notes", || Some(notes()).filter(|notes| notes.len() >= count))
}

impl Probe {
    pub fn on(mut self, callback: Callback, acts: impl Into<Vec<Act>>) -> Self {
        self.0.insert(callback, acts.into());
        self
    }

    pub fn start(&self, host: &OnKong) -> Guarded<Kong> {
        Guarded::on(&host.module(self.module()), &json!({}))
    }

    pub fn loads(&self, host: &OnKong) -> bool {
        host.module(self.module()).serve("{}", 1).is_ok()
    }

    pub fn module(&self) -> Vec<u8> {
        let mut text = ModuleText { data: vec![0; 16], imports: BTreeMap::new() };
        let mut functions = String::new();
        for (callback, name, parameters, result) in [
            (None, "context_create", 2, None),
            (None, "vm_start", 2, Some(1)),
            (None, "done", 1, Some(1)),
            (None, "log", 1, None),
            (None, "delete", 1, None),
            (Some(Callback::Configure), "configure", 2, Some(1)),
            (Some(Callback::Tick), "tick", 1, None),
            (Some(Callback::RequestHeaders), "request_headers", 3, Some(0)),
            (Some(Callback::RequestBody), "request_body", 3, Some(0)),
            (Some(Callback::CallResponse), "http_call_response", 5, None),
            (Some(Callback::ResponseHeaders), "response_headers", 3, Some(0)),
            (Some(Callback::ResponseBody), "response_body", 3, Some(0)),
        ] {
            let acts = callback.and_then(|callback| self.0.get(&callback)).into_iter().flatten();
            let body: String = acts.map(|act| text.act(act)).collect();
            let body = result.map_or(body.clone(), |value| format!("(result i32) {body} (i32.const {value})"));
            writeln!(functions, r#"(func (export "proxy_on_{name}") (param{}) {body})"#, " i32".repeat(parameters))
                .unwrap();
        }
        wat::parse_str(text.around(&functions)).unwrap()
    }
}

struct ModuleText {
    /// Addresses 12 and 4 are `Out`, and 8 is `Id`.
    data: Vec<u8>,
    imports: BTreeMap<&'static str, String>,
}

impl ModuleText {
    fn act(&mut self, act: &Act) -> String {
        match act {
            Act::Call(name, arguments) => {
                let (types, values): (String, String) = arguments.iter().map(|argument| self.pass(argument)).unzip();
                self.imports.insert(name, types);
                format!("(call $note (call ${name} {values}))")
            }
            Act::Note(position) => format!("(call $note (local.get {position}))"),
            Act::Pause => "(return (i32.const 1))".into(),
            Act::Return(value) => format!("(return (i32.const {value}))"),
            Act::Trap => "(unreachable)".into(),
        }
    }

    fn pass(&mut self, argument: &Argument) -> (&'static str, String) {
        match argument {
            Number(number) => (" i32", format!("(i32.const {number})")),
            Argument::Long(number) => (" i64", format!("(i64.const {number})")),
            Bytes(bytes) => {
                self.data.extend(bytes);
                (" i32 i32", format!("(i32.const {}) (i32.const {})", self.data.len() - bytes.len(), bytes.len()))
            }
            Argument::Out => (" i32 i32", "(i32.const 12) (i32.const 4)".into()),
            Argument::IdOut => (" i32", "(i32.const 8)".into()),
            Argument::Id => (" i32", "(i32.load (i32.const 8))".into()),
        }
    }

    fn around(mut self, functions: &str) -> String {
        self.imports.insert("log", " i32".repeat(3));
        let import =
            |(name, types)| format!(r#"(import "env" "proxy_{name}" (func ${name} (param{types}) (result i32)))"#);
        let imports: String = self.imports.iter().map(import).collect();
        let data: String = self.data.iter().map(|byte| format!("\\{byte:02x}")).collect();
        let digit = |place: usize| {
            let value =
                format!("(i32.rem_u (i32.div_u (local.get 0) (i32.const {})) (i32.const 10))", 10u32.pow(place as u32));
            format!("(i32.store8 (i32.const {}) (i32.add (i32.const 48) {value}))", NOTE_END - place)
        };
        let digits: String = (0..DIGITS).map(digit).collect();
        let (start, handed, length) = (NOTE_END - DIGITS - 4, NOTE_END + 1, DIGITS + 6);
        format!(
            r#"(module {imports} (memory (export "memory") 2)
                (data (i32.const 0) "{data}") (data (i32.const {start}) "note ")
                (func (export "proxy_abi_version_0_2_1"))
                (func (export "malloc") (param i32) (result i32) (i32.const {handed}))
                (func $note (param i32) {digits}
                    (i32.store8 offset={handed} (i32.load (i32.const 4)) (i32.const 124))
                    (drop (call $log (i32.const 3) (i32.const {start}) (i32.add (i32.const {length}) (i32.load (i32.const 4)))))
                    (i32.store (i32.const 4) (i32.const 0)))
                {functions})"#
        )
    }
}

fn map(pairs: &[(&str, &str)]) -> Argument {
    let strings = || pairs.iter().flat_map(|&(name, value)| [name, value]);
    let words = [pairs.len()].into_iter().chain(strings().map(str::len)).flat_map(|word| (word as u32).to_le_bytes());
    Bytes(words.chain(strings().flat_map(|string| string.bytes().chain([0]))).collect())
}
