/** What a user may ask to reach, in the one spelling that goes on the wire. */
import * as Either from "effect/Either"
import * as Address from "../../spec/Address.ts"
import { InputError } from "../errors.ts"

export interface Host {
  readonly kind: "ipv4" | "ipv6" | "name" | "onion"
  /** In lower case, which tor-spec §6.2 asks for so that clients look alike. */
  readonly text: string
}

const NAME = /^(?:[a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z0-9_][a-z0-9_-]{0,62}$/
const MAX_NAME = 253

/** Names that would mean the exit's own machine or network. */
const LOCAL_NAME = /(?:^|\.)(?:localhost|local)$/

// The host is left out of messages, since they reach logs.
const invalid = (message: string): Either.Either<never, InputError> =>
  Either.left(new InputError({ message }))

/** Punycode, by the platform's URL parser. Only for text with nothing that a URL gives a meaning. */
const toAscii = (name: string): string =>
  /^[!-~]*$/.test(name) || /[\s\p{Cc}/\\?#@:%]/u.test(name) || !URL.canParse(`http://${name}`)
    ? name
    : new URL(`http://${name}`).hostname

/** Reads a host. Private addresses are refused, but on a testing network: they would be the exit's, not the user's. */
export const parseHost = (given: string, testing: boolean): Either.Either<Host, InputError> => {
  if (typeof given !== "string" || given.length > 4 * MAX_NAME)
    return invalid("The host is not a host name or an IP address.")
  const text = Address.normalize(given) ?? toAscii(given).toLowerCase().replace(/\.$/, "")
  if (/(?:^|\.)onion\.*$/.test(text)) return Either.right({ kind: "onion", text })
  const kind = Address.isIpv4(text) ? "ipv4" : Address.isIpv6(text) ? "ipv6" : "name"
  if (kind === "name" && (text.length > MAX_NAME || !NAME.test(text)))
    return invalid("The host is not a host name or an IP address.")
  if (text.endsWith(".exit"))
    return invalid("Names that end in .exit are not supported: choose exits with the path rules.")
  if (!testing && (Address.isPrivate(text) || LOCAL_NAME.test(text)))
    return invalid("A private or local address cannot be reached through Tor.")
  return Either.right({ kind, text })
}

/** The name to look up for an address (tor-spec §6.4). */
export const reverseName = (address: string): Either.Either<string, InputError> => {
  const bytes = Address.toBytes(Address.normalize(address) ?? "")
  if (!bytes) return invalid("A reverse look-up needs an IP address.")
  const reversed = Array.from(bytes).reverse()
  return Either.right(
    bytes.length === 4
      ? `${reversed.join(".")}.in-addr.arpa`
      : `${reversed.map((byte) => `${(byte & 15).toString(16)}.${(byte >> 4).toString(16)}`).join(".")}.ip6.arpa`,
  )
}
