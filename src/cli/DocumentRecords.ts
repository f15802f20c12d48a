/** Documents as the flat JSON records that the `doc` commands print and compare. */
import * as Digests from "../protocol/document/Digests.ts"
import { nodeSuite } from "../runtime/node/crypto/NodeSuite.ts"
import * as Address from "../spec/Address.ts"
import type { AnyDocument } from "../spec/document/AnyDocument.ts"
import * as Base64 from "../spec/document/Base64.ts"
import * as ExitPolicy from "../spec/document/ExitPolicy.ts"
import * as PortPolicy from "../spec/document/PortPolicy.ts"
import * as Protocols from "../spec/document/Protocols.ts"
import type { Relay } from "../spec/document/Relays.ts"

/** One relay of a list, or one document that is no list. */
export type Item = Relay & Readonly<Record<string, unknown>>

/** A document's relays, or else the document itself. */
export const itemsOf = (document: AnyDocument): ReadonlyArray<Item> => {
  const { type, value } = document
  if ("entries" in value) {
    const when =
      "validAfter" in value
        ? { validAfter: value.validAfter }
        : "published" in value
          ? { listed: value.published }
          : {}
    return value.entries.map((entry) => ({ type, ...when, ...entry }))
  }
  const { sha1, sha256 } = Digests.of(nodeSuite, document)
  const item = {
    type,
    ...value,
    fingerprint: Digests.fingerprintOf(nodeSuite, document),
    digest: sha1 ?? sha256,
  }
  if (type !== "server-descriptor" && type !== "bridge-server-descriptor") return [item]
  // One number, as in every other record: what the relay advertises.
  const { average, burst, observed } = document.value.bandwidth
  const rates = { averageBandwidth: average, burstBandwidth: burst, observedBandwidth: observed }
  return [{ ...item, bandwidth: Math.min(average, burst, observed), ...rates }]
}

const LAST_DATE = 8.64e15

const TIMES = new Set([
  ...["published", "expires", "validAfter", "freshUntil", "validUntil", "listed"],
  ...["lastStatus", "time", "end", "geoipStartTime"],
])

const TEXTS: Readonly<Record<string, (value: never) => unknown>> = {
  exitPolicy: ExitPolicy.format,
  portPolicy: PortPolicy.format,
  ipv6PortPolicy: PortPolicy.format,
  protocols: Protocols.format,
  orAddresses: (endpoints: ReadonlyArray<Address.Endpoint>) => endpoints.map(Address.format),
}

// Most relays share their policy and protocols with others.
const texts = new WeakMap<object, unknown>()

const plain = (name: string, value: unknown): unknown => {
  if (typeof value === "number" && TIMES.has(name) && Math.abs(value) <= LAST_DATE)
    return new Date(value).toISOString().replace(".000", "")
  if (typeof value === "bigint") return String(value)
  if (typeof value !== "object" || value === null) return value
  if (value instanceof Uint8Array) return Base64.padded(value)
  if (Array.isArray(value)) return value.map((item) => plain("", item))
  return toJson(value as Item)
}

/** With times in ISO form, bytes in base64, policies as text, and nothing for what is absent. */
export const toJson = (item: Item): Item => {
  const json: Record<string, unknown> = {}
  for (const [name, value] of Object.entries(item)) {
    if (value === undefined || (name !== "flags" && Array.isArray(value) && value.length === 0)) continue
    if (typeof value === "object" && value !== null && Object.hasOwn(TEXTS, name)) {
      if (!texts.has(value)) texts.set(value, TEXTS[name]!(value as never))
      json[name] = texts.get(value)
    } else json[name] = plain(name, value)
  }
  return json as Item
}
