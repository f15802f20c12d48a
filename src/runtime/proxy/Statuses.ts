/** Our errors as SOCKS 5 statuses, and back. The codes for END reasons are C tor's. */
import type { EndReason } from "../../spec/Reason.ts"
import type { Status } from "../../spec/Socks.ts"
import { OnionError, type OnionFailure, StreamError, TimeoutError, type TorError } from "../errors.ts"

const BY_END_REASON: ReadonlyMap<EndReason, Status> = new Map([
  ["RESOLVEFAILED", "HOST_UNREACHABLE"],
  ["NOROUTE", "HOST_UNREACHABLE"],
  ["CONNECTREFUSED", "CONNECTION_REFUSED"],
  ["CONNRESET", "CONNECTION_REFUSED"],
  ["DONE", "CONNECTION_REFUSED"],
  ["EXITPOLICY", "NOT_ALLOWED"],
  ["TIMEOUT", "TTL_EXPIRED"],
])

/** Each reason with its extended status, its ordinary one, and what the extended one means. */
const ONION: ReadonlyArray<readonly [OnionFailure, Status, Status, string]> = [
  ["notFound", "ONION_NOT_FOUND", "HOST_UNREACHABLE", "was not found, so it may be offline"],
  ["invalidDescriptor", "ONION_INVALID_DESCRIPTOR", "HOST_UNREACHABLE", "has an invalid descriptor"],
  ["introductionFailed", "ONION_INTRODUCTION_FAILED", "HOST_UNREACHABLE", "refused every introduction"],
  ["introductionTimeout", "ONION_INTRODUCTION_TIMEOUT", "TTL_EXPIRED", "answered no introduction in time"],
  ["rendezvousFailed", "ONION_RENDEZVOUS_FAILED", "HOST_UNREACHABLE", "did not come to the rendezvous"],
  ["keyMissing", "ONION_KEY_MISSING", "HOST_UNREACHABLE", "needs a client key"],
  ["keyWrong", "ONION_KEY_WRONG", "HOST_UNREACHABLE", "does not accept this client key"],
  ["invalidAddress", "ONION_INVALID_ADDRESS", "GENERAL_FAILURE", "has an invalid address"],
  ["retiredVersion", "ONION_INVALID_ADDRESS", "GENERAL_FAILURE", "has an address of a retired version"],
]

/** The status that tells a SOCKS client of an error. Clients that did not ask may choke on `extended` ones. */
export const statusOf = (error: TorError, extended: boolean): Status => {
  switch (error._tag) {
    case "StreamError":
      return BY_END_REASON.get(error.reason) ?? "GENERAL_FAILURE"
    case "OnionError":
      return ONION.find(([reason]) => reason === error.reason)?.[extended ? 1 : 2] ?? "GENERAL_FAILURE"
    case "NoPathError":
      return "NOT_ALLOWED"
    case "TimeoutError":
      return "TTL_EXPIRED"
    case "DirectoryError":
    case "LinkError":
      return "NETWORK_UNREACHABLE"
    default:
      return "GENERAL_FAILURE"
  }
}

const REFUSALS: ReadonlyMap<Status, readonly [EndReason, string]> = new Map([
  ["HOST_UNREACHABLE", ["RESOLVEFAILED", "The exit could not resolve or reach the host."]],
  ["NETWORK_UNREACHABLE", ["NOROUTE", "There is no route to the destination."]],
  ["CONNECTION_REFUSED", ["CONNECTREFUSED", "The destination refused the connection."]],
  ["NOT_ALLOWED", ["EXITPOLICY", "No exit allows this destination."]],
])

/** The error that a tor's SOCKS port means by a status other than success. */
export const errorOf = (status: Status): TorError => {
  const onion = ONION.find((row) => row[1] === status)
  if (onion) return new OnionError({ reason: onion[0], message: `The onion service ${onion[3]}.` })
  if (status === "TTL_EXPIRED") return new TimeoutError({ message: "The connection timed out in Tor." })
  const [reason, message] = REFUSALS.get(status) ?? ["MISC", `The SOCKS proxy answered ${status}.`]
  return new StreamError({ reason, message })
}
