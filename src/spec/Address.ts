/** IP addresses as canonical text, and their layouts on the wire. */
import * as Schema from "effect/Schema"
import ipaddr from "ipaddr.js"
import * as Bytes from "./Bytes.ts"
import * as Layout from "./layout/Layout.ts"

/** An IP address, without brackets, and a TCP port. */
export interface Endpoint {
  readonly address: string
  readonly port: number
}

const OCTET = "(?:25[0-5]|2[0-4]\\d|1\\d\\d|[1-9]?\\d)"
const DOTTED_QUAD = new RegExp(`^(?:${OCTET}\\.){3}${OCTET}$`)

/** Four decimal parts only: octal, hexadecimal and short forms are ambiguous. */
export const isIpv4 = (text: string): boolean => DOTTED_QUAD.test(text)

/** Rewrites a dotted tail, which ipaddr.js would read loosely and always as an IPv4-mapped address. */
const hexOnly = (text: string): string => {
  const tail = text.slice(text.lastIndexOf(":") + 1)
  if (!isIpv4(tail)) return text
  const digits = Bytes.toHex(Uint8Array.from(tail.split("."), Number))
  return `${text.slice(0, -tail.length)}${digits.slice(0, 4)}:${digits.slice(4)}`
}

/** Any spelling, without brackets or a zone. */
export const isIpv6 = (text: string): boolean =>
  text.length <= 45 && /^[\da-f]*:[\da-f:]*$/i.test(hexOnly(text)) && ipaddr.IPv6.isValid(hexOnly(text))

/** The 4 or 16 bytes of an address, or `undefined` if the text is not one. */
export const toBytes = (text: string): Uint8Array | undefined => {
  if (isIpv4(text)) return Uint8Array.from(text.split("."), Number)
  return isIpv6(text) ? Uint8Array.from(ipaddr.IPv6.parse(hexOnly(text)).toByteArray()) : undefined
}

/** The canonical text of 4 or 16 bytes. */
export const fromBytes = (bytes: Uint8Array): string =>
  bytes.length === 4 ? bytes.join(".") : new ipaddr.IPv6(Array.from(bytes)).toRFC5952String()

/** The canonical spelling of an address, which may be in brackets; `undefined` if it is none. */
export const normalize = (text: string): string | undefined => {
  if (isIpv4(text)) return text
  const bare = text.startsWith("[") && text.endsWith("]") ? text.slice(1, -1) : text
  return isIpv6(bare) ? fromBytes(toBytes(bare)!) : undefined
}

const PRIVATE_RANGES = [
  "unspecified",
  "loopback",
  "private",
  "linkLocal",
  "uniqueLocal",
  "deprecatedSiteLocal",
  "carrierGradeNat",
]

/** An IPv4-mapped address is in the range of its IPv4 address. */
const rangeOf = (text: string): string =>
  isIpv4(text) ? ipaddr.IPv4.parse(text).range() : isIpv6(text) ? ipaddr.process(hexOnly(text)).range() : ""

/** Whether an address is one that only means something locally. False for what is not an address. */
export const isPrivate = (text: string): boolean => PRIVATE_RANGES.includes(rangeOf(text))

/** Whether an address is this machine's. False for what is not an address. */
export const isLoopback = (text: string): boolean => rangeOf(text) === "loopback"

/** `host:port`, with brackets around an IPv6 address. */
export const format = ({ address, port }: Endpoint): string =>
  address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`

/** Reads `1.2.3.4:80` or `[::1]:80`. */
export const parse = (text: string): Endpoint | undefined => {
  const match = /^([\d.]+|\[[^\]]+\]):(\d{1,5})$/.exec(text)
  const address = match ? normalize(match[1]!) : undefined
  const port = Number(match?.[2])
  return address !== undefined && port <= 65535 ? { address, port } : undefined
}

const type = (identifier: string, length: number, is: (text: string) => boolean): Schema.Schema<string> =>
  Schema.String.pipe(
    Schema.filter(is, {
      identifier,
      arbitrary: () => (fc) => fc.uint8Array({ minLength: length, maxLength: length }).map(fromBytes),
    }),
  )

/** An IPv4 address as text. */
export const Ipv4: Schema.Schema<string> = type("Ipv4", 4, isIpv4)

/** An IPv6 address as text. */
export const Ipv6: Schema.Schema<string> = type("Ipv6", 16, isIpv6)

const layout = (length: number, schema: Schema.Schema<string>): Layout.Layout<string> =>
  Layout.map(
    Layout.bytes(length),
    () => schema,
    fromBytes,
    (text) => toBytes(text) ?? Layout.reject("is not an IP address"),
  )

/** Four bytes. */
export const ipv4: Layout.Layout<string> = layout(4, Ipv4)

/** Sixteen bytes. */
export const ipv6: Layout.Layout<string> = layout(16, Ipv6)
