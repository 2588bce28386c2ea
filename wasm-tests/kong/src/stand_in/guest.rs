//! The module's side of one host call: its arguments and its memory.

use postern_wasm_tests::Headers;
use wasmi::{Caller, Error, Extern, Memory, Val};

use super::state::{Exchange, State, Step};

/// A proxy-wasm status, or a trap.
pub type Outcome = Result<i32, Error>;

pub const OK: Outcome = Ok(0);
pub const NOT_FOUND: Outcome = Ok(1);
pub const BAD_ARGUMENT: Outcome = Ok(2);
pub const CAS_MISMATCH: Outcome = Ok(8);
pub const INTERNAL_FAILURE: Outcome = Ok(10);

pub struct Guest<'a> {
    pub caller: Caller<'a, State>,
    pub arguments: Vec<Val>,
}

impl Guest<'_> {
    pub fn state(&mut self) -> &mut State {
        self.caller.data_mut()
    }

    /// The request at hand. In a root's callback the runtime follows a null pointer to it.
    pub fn exchange(&mut self) -> Result<&mut Exchange, Error> {
        if self.state().exchange.is_none() {
            return Err(self.crash("a root used a request"));
        }
        Ok(self.state().exchange.as_mut().expect("checked above"))
    }

    pub fn crash(&mut self, why: &'static str) -> Error {
        self.state().crash = Some(why);
        Error::new(why)
    }

    /// Traps outside the given callbacks.
    pub fn only_in(&mut self, steps: &[Step], what: &str) -> Result<(), Error> {
        let step = self.state().step;
        if steps.contains(&step) { Ok(()) } else { Err(Error::new(format!("cannot {what} during {step:?}"))) }
    }

    pub fn number(&self, index: usize) -> usize {
        match self.arguments[index] {
            Val::I64(number) => number as usize,
            ref other => other.i32().expect("the ABI has only integers") as u32 as usize,
        }
    }

    /// The bytes whose address is argument `index`, and whose length is the next.
    pub fn bytes(&self, index: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; self.number(index + 1)];
        self.memory().read(&self.caller, self.number(index), &mut bytes)?;
        Ok(bytes)
    }

    pub fn text(&self, index: usize) -> Result<String, Error> {
        Ok(String::from_utf8_lossy(&self.bytes(index)?).into_owned())
    }

    pub fn headers(&self, index: usize) -> Result<Headers, Error> {
        decode_headers(&self.bytes(index)?).ok_or_else(|| Error::new("malformed header map"))
    }

    /// Writes to the address in argument `index`.
    pub fn store(&mut self, index: usize, bytes: &[u8]) -> Outcome {
        let address = self.number(index);
        self.memory().write(&mut self.caller, address, bytes)?;
        OK
    }

    /// Hands bytes over, through the addresses in argument `index` and the next.
    pub fn give(&mut self, index: usize, bytes: &[u8]) -> Outcome {
        let allocate = ["malloc", "proxy_on_memory_allocate"]
            .iter()
            .find_map(|name| self.caller.get_export(name)?.into_func())
            .ok_or_else(|| Error::new("the module exports no allocator"))?;
        let address = allocate.typed::<u32, u32>(&self.caller)?.call(&mut self.caller, bytes.len() as u32)?;
        self.memory().write(&mut self.caller, address as usize, bytes)?;
        self.store(index, &address.to_le_bytes())?;
        self.store(index + 1, &(bytes.len() as u32).to_le_bytes())
    }

    fn memory(&self) -> Memory {
        self.caller.get_export("memory").and_then(Extern::into_memory).expect("the module exports its memory")
    }
}

/// The ABI's form of a header map: a count, every pair of lengths, then every string with a NUL.
pub fn encode_headers(headers: &Headers) -> Vec<u8> {
    let strings = || headers.0.iter().flat_map(|(name, value)| [name.as_bytes(), value]);
    let mut bytes = (headers.0.len() as u32).to_le_bytes().to_vec();
    bytes.extend(strings().flat_map(|string| (string.len() as u32).to_le_bytes()));
    bytes.extend(strings().flat_map(|string| [string, b"\0"].concat()));
    bytes
}

fn decode_headers(bytes: &[u8]) -> Option<Headers> {
    let word = |index: usize| Some(u32::from_le_bytes(*bytes.get(index * 4..)?.first_chunk()?) as usize);
    let count = word(0).unwrap_or(0);
    let mut at = 4 + count * 8;
    let mut string = |index| {
        let string = bytes.get(at..at + word(index)?)?;
        at += string.len() + 1;
        Some(string.to_vec())
    };
    let pairs = (0..count).map(|pair| Some((String::from_utf8(string(1 + pair * 2)?).ok()?, string(2 + pair * 2)?)));
    pairs.collect::<Option<_>>().map(Headers)
}
