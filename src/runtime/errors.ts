/** What can go wrong. Every error says where it arose and whether trying again can help. */
import type { EndReason } from "../spec/Reason.ts"
import { TaggedError } from "../spec/TaggedError.ts"

/** Where an error arose: in this process or machine, in the Tor network, or at the destination. */
export type ErrorOrigin = "local" | "network" | "destination"

/** The fields that every error has. */
export interface ErrorFields {
  /** One sentence that a person can act on. */
  readonly message: string
  readonly origin: ErrorOrigin
  /** Whether the same call may succeed later. */
  readonly retryable: boolean
}

type Fields<Extra = unknown> = Extra & { readonly message: string; readonly cause?: unknown }

/** An option, argument, address or user's file that cannot be used as given. */
export class InputError extends TaggedError("InputError")<Fields> implements ErrorFields {
  readonly origin: ErrorOrigin = "local"
  readonly retryable: boolean = false
}

/** Stored state could not be read or written. */
export class StorageError extends TaggedError("StorageError")<Fields> implements ErrorFields {
  readonly origin: ErrorOrigin = "local"
  readonly retryable: boolean = false
}

/** The client, circuit or stream was closed on this side. */
export class ClosedError extends TaggedError("ClosedError")<Fields> implements ErrorFields {
  readonly origin: ErrorOrigin = "local"
  readonly retryable: boolean = false
}

/** Why a socket failed. */
export type SocketFailure =
  "refused" | "reset" | "timeout" | "unreachable" | "inUse" | "denied" | "tls" | "other"

/** A socket could not be opened, or broke. */
export class SocketError
  extends TaggedError("SocketError")<Fields<{ readonly reason: SocketFailure }>>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = this.reason === "inUse" || this.reason === "denied" ? "local" : "network"
  readonly retryable: boolean = this.origin === "network"
}

/** A link to a relay could not be opened, or was lost. */
export class LinkError
  extends TaggedError("LinkError")<
    Fields<{
      readonly reason: "connect" | "handshake" | "timeout" | "protocol" | "lost"
      /** Set when the relay's certificates are good but for the time: our clock minus the relay's, in ms. */
      readonly clockOffset?: number | undefined
    }>
  >
  implements ErrorFields
{
  readonly origin: ErrorOrigin = "network"
  readonly retryable: boolean = true
}

/** A circuit could not be built, or ended. `resourceLimit` is a guard that refuses new circuits. */
export class CircuitError
  extends TaggedError("CircuitError")<
    Fields<{ readonly reason: "destroyed" | "protocol" | "timeout" | "linkLost" | "limit" | "resourceLimit" }>
  >
  implements ErrorFields
{
  readonly origin: ErrorOrigin = "network"
  readonly retryable: boolean = true
}

const AT_DESTINATION: ReadonlyArray<unknown> = [
  "RESOLVEFAILED",
  "CONNECTREFUSED",
  "CONNRESET",
  "TIMEOUT",
  "NOROUTE",
  "DONE",
]

/** The far end refused or broke a stream. `reason` is the name, or else the number, in its END. */
export class StreamError
  extends TaggedError("StreamError")<Fields<{ readonly reason: EndReason }>>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = AT_DESTINATION.includes(this.reason) ? "destination" : "network"
  readonly retryable: boolean = this.reason !== "RESOLVEFAILED" && this.reason !== "CONNECTREFUSED"
}

/** No usable directory could be had. The message sums up what was tried. */
export class DirectoryError
  extends TaggedError("DirectoryError")<Fields<{ readonly retryable: boolean }>>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = "network"
}

/** This machine's clock is too far from the network's. */
export class ClockSkewError
  extends TaggedError("ClockSkewError")<
    Fields<{
      /** Our clock minus the network's, in ms. */
      readonly offset: number
    }>
  >
  implements ErrorFields
{
  readonly origin: ErrorOrigin = "local"
  readonly retryable: boolean = false
}

/** No relays meet the rules for this request. Rules are never relaxed to find some. */
export class NoPathError extends TaggedError("NoPathError")<Fields> implements ErrorFields {
  readonly origin: ErrorOrigin = "network"
  readonly retryable: boolean = false
}

/** A deadline passed. */
export class TimeoutError extends TaggedError("TimeoutError")<Fields> implements ErrorFields {
  readonly origin: ErrorOrigin = "network"
  readonly retryable: boolean = true
}

/** Why an onion service could not be reached or hosted. */
export type OnionFailure =
  | "invalidAddress"
  | "retiredVersion"
  | "notFound"
  | "invalidDescriptor"
  | "keyMissing"
  | "keyWrong"
  | "introductionFailed"
  | "introductionTimeout"
  | "rendezvousFailed"
  | "publishFailed"

const ONION_LOCAL: ReadonlyArray<OnionFailure> = [
  "invalidAddress",
  "retiredVersion",
  "keyMissing",
  "keyWrong",
]

/** An onion service could not be reached or hosted. */
export class OnionError
  extends TaggedError("OnionError")<Fields<{ readonly reason: OnionFailure }>>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = ONION_LOCAL.includes(this.reason)
    ? "local"
    : this.reason === "publishFailed"
      ? "network"
      : "destination"
  readonly retryable: boolean = this.origin !== "local"
}

/** The destination's TLS or HTTP could not be used. */
export class HttpError
  extends TaggedError("HttpError")<
    Fields<{ readonly reason: "certificate" | "tls" | "protocol" | "redirect" | "closed" }>
  >
  implements ErrorFields
{
  readonly origin: ErrorOrigin = "destination"
  readonly retryable: boolean = this.reason === "closed"
}

/** Any error of the client. */
export type TorError =
  | InputError
  | StorageError
  | ClosedError
  | SocketError
  | LinkError
  | CircuitError
  | StreamError
  | DirectoryError
  | ClockSkewError
  | NoPathError
  | TimeoutError
  | OnionError
  | HttpError
