/** What a test sees of a simulated computer. */
import type { Endpoint } from "../../spec/Address.ts"
import type { Faults as RelayHooks } from "../relay/Faults.ts"

/** A directory's answer, before it is compressed. */
export interface DirectoryAnswer {
  readonly status: number
  readonly body?: Uint8Array | undefined
}

/** What can be wrong with a machine. Times are in ms. */
export interface Faults {
  /** Added to the one-way delay of each of its connections. */
  readonly latency?: number | undefined
  /** In bytes a second each way, shared equally by its connections. Loopback is exempt. */
  readonly bandwidth?: number | undefined
  /** Reads at both ends of its connections give from 1 to this many bytes. */
  readonly split?: number | undefined
  /** Its line carries nothing, and reads at both ends and dials wait, until this is cleared. Nothing is lost. */
  readonly stalled?: boolean | undefined
  /** Its connections are reset, and new ones are refused. */
  readonly down?: boolean | undefined
  /** Silence: dials time out, and its connections hang until it is back or TCP gives up, and are then reset. */
  readonly offline?: boolean | undefined
  /** Its connections with these machines are reset, and its dials to them time out. */
  readonly blocked?: ReadonlyArray<Machine> | undefined
  /** How far its wall clock is ahead. A change is a jump. */
  readonly clockOffset?: number | undefined
  /** A relay is left out of the consensuses from the next one on. */
  readonly unlisted?: boolean | undefined
  /** A relay's directory answers 503, nothing, a web page, or what the function makes of the true answer. */
  readonly directory?:
    | "busy"
    | "silent"
    | "rubbish"
    | ((
        request: { readonly method: string; readonly path: string },
        answer: DirectoryAnswer,
      ) => DirectoryAnswer)
    | undefined
  /**
   * A relay bans an address that creates circuits too fast, as C tor does: `burst` CREATEs and then `rate` a
   * second, once the address has `minConnections` links. What is left out is as the consensus says.
   */
  readonly circuitLimits?:
    | {
        readonly rate?: number
        readonly burst?: number
        readonly minConnections?: number
        readonly banFor?: number
      }
    | undefined
  /** What a relay sends in place of each circuit cell, as it is on the wire. `forward` is away from the client. */
  readonly cells?: RelayHooks["cell"]
  /** What a relay says in place of each message of its own. These get a good digest. */
  readonly messages?: RelayHooks["message"]
  /** What a spying relay sees: each cell from the client's side, once the relay's layer is off. */
  readonly decrypted?: RelayHooks["decrypted"]
}

/** Which connections to cut, and when. */
export interface Cut {
  /** Only those with this machine. */
  readonly peer?: Machine | undefined
  /** Lets this many more bytes arrive, and then cuts only the connection that brings the next. */
  readonly afterBytes?: number | undefined
}

/** A computer on the simulated network: a relay, a host or a client's. */
export interface Machine {
  readonly name: string
  /** IPv4 first. */
  readonly addresses: ReadonlyArray<string>
  /** Changes the faults that are named. `undefined` clears one. */
  set(faults: Faults): void
  /** Resets connections. */
  cut(cut?: Cut): void
  /** Puts it to sleep for so many ms: it is offline, and its timers wait. */
  suspend(duration: number): void
  /** Every address that it has tried to reach, in the order of the first attempts. */
  dialled(): ReadonlyArray<Endpoint & { readonly attempts: number }>
  /** How many sockets it holds open. */
  openConnections(): number
}

/** A machine that runs a relay. */
export interface RelayMachine extends Machine {
  readonly fingerprint: string
  readonly endpoints: ReadonlyArray<Endpoint>
}

/** A machine that runs a bridge. */
export interface BridgeMachine extends RelayMachine {
  /** For a client's `bridges`. */
  readonly line: string
}
