/** How single values are written in answers and events (control-spec §2.4). */
import * as Schema from "effect/Schema"
import * as Address from "../Address.ts"
import * as Fingerprint from "../document/Fingerprint.ts"
import * as Value from "../document/Value.ts"
import { Writer } from "../layout/Cursor.ts"
import * as Reason from "../Reason.ts"

const { isNot, sampled, word } = Value

const same = (text: string): string => text

/** Any text. */
export const text: Value.Word<string> = word(
  () => sampled(Schema.String, (fc) => fc.fullUnicodeString()),
  same,
  same,
)

/** The id of a circuit, a stream or a connection. */
export const id: Value.Word<string> = Value.matching(/^[A-Za-z0-9]{1,20}$/, "an id")

/** One of the names that the specification lists, or one that a newer tor has added. */
export type Open<Name extends string> = Name | (string & Record<never, never>)

/** A name from a list that may grow. */
export const named = <const Name extends string>(...names: ReadonlyArray<Name>): Value.Word<Open<Name>> =>
  word<Open<Name>>(
    () => sampled(Schema.String, (fc) => fc.constantFrom<string>("NEWER", ...names)),
    same,
    same,
  )

/** Any name in capitals. */
export const name: Value.Word<string> = named()

/** Names with commas between them. */
export const names: Value.Word<ReadonlyArray<string>> = Value.separated(",", name)

/** A word that stands for "no value" in some places. */
export const unless = <A>(none: string, inner: Value.Word<A>): Value.Word<A | undefined> =>
  word<A | undefined>(
    () => Schema.UndefinedOr(inner.type()),
    (given) => (given === none ? undefined : inner.parse(given)),
    (value) => (value === undefined ? none : inner.print(value)),
  )

/** `YES` or `NO`. */
export const yesOrNo: Value.Word<boolean> = word(
  () => Schema.Boolean,
  (given) => Value.oneOf("YES", "NO").parse(given) === "YES",
  (value) => (value ? "YES" : "NO"),
)

/** A time in UTC, with a space or a `T`, and perhaps a fraction of a second. */
export const time: Value.Word<number> = word(
  Value.isoTime.type,
  (given) => {
    const [, date, clock, fraction = ""] =
      /^(.{10})[ T](.{8})(?:\.(\d+))?$/.exec(given) ?? isNot(given, "a time")
    return Value.isoTime.parse(`${date}T${clock}`) + Number(fraction.padEnd(3, "0").slice(0, 3))
  },
  (ms) => `${Value.isoTime.print(ms)}${ms % 1000 === 0 ? "" : `.${String(ms % 1000).padStart(3, "0")}`}`,
)

/** A relay, as tor names it. Tor gives a nickname alone only where it knows no fingerprint. */
export interface RelayName {
  readonly fingerprint: string | undefined
  readonly nickname: string | undefined
}

/** `$FINGERPRINT~nickname`, or either part alone. */
export const relay: Value.Word<RelayName> = word<RelayName>(
  () =>
    Schema.Struct({
      fingerprint: Schema.UndefinedOr(Value.hexDigest.type()),
      nickname: Schema.UndefinedOr(Value.nickname.type()),
    }).pipe(Schema.filter(({ fingerprint, nickname }) => (fingerprint ?? nickname) !== undefined)),
  (given) => {
    const [, digits, nickname] = /^\$?([0-9A-Fa-f]{40})(?:[~=](.*))?$/.exec(given) ?? []
    if (digits === undefined) return { fingerprint: undefined, nickname: Value.nickname.parse(given) }
    return {
      fingerprint: digits.toUpperCase(),
      nickname: nickname ? Value.nickname.parse(nickname) : undefined,
    }
  },
  ({ fingerprint, nickname }) => [fingerprint && `$${fingerprint}`, nickname].filter(Boolean).join("~"),
)

/** A fingerprint in any usual spelling, or a nickname, as commands take it. */
export const relayArgument = (given: string): string => {
  const fingerprint = Fingerprint.parse(given)
  return fingerprint ? `$${fingerprint}` : Value.nickname.parse(given)
}

/** The number of an END reason, as CLOSESTREAM takes it. */
export const endReason = (reason: Reason.EndReason): string => {
  const writer = new Writer(new Uint8Array(1))
  Reason.endReason.write(writer, reason)
  return String(writer.bytes[0])
}

/** The relays of a circuit, from the first. */
export const path: Value.Word<ReadonlyArray<RelayName>> = Value.separated(",", relay, 1)

/** Where a stream leads: a name or an address, without brackets. */
export interface HostAndPort {
  readonly host: string
  readonly port: number
}

/** `host:port`. Tor puts brackets around an IPv6 address in some places only. */
export const hostAndPort: Value.Word<HostAndPort> = word<HostAndPort>(
  () =>
    Schema.Struct({
      host: sampled(Schema.String, (fc) => fc.oneof(fc.domain(), fc.ipV4(), fc.constant("::1"))),
      port: Value.port.type(),
    }),
  (given) => {
    const colon = given.lastIndexOf(":")
    const host = colon < 0 ? isNot(given, "a host and port") : given.slice(0, colon)
    return { host: Address.normalize(host) ?? host, port: Value.port.parse(given.slice(colon + 1)) }
  },
  ({ host, port }) => Address.format({ address: host, port }),
)

/** The other end of a link: a relay, or an address where tor knows no more. */
export const peer: Value.Word<RelayName | HostAndPort> = word<RelayName | HostAndPort>(
  () => Schema.Union(relay.type(), hostAndPort.type()),
  (given) => (given.includes(":") ? hostAndPort : relay).parse(given),
  (value) => ("host" in value ? hostAndPort.print(value) : relay.print(value)),
)

/** Counts by name, such as `us=16,de=8`. */
export const counts = (separator: "=" | ":"): Value.Word<Readonly<Record<string, number>>> =>
  word<Readonly<Record<string, number>>>(
    () =>
      sampled<Readonly<Record<string, number>>>(
        Schema.Record({ key: Schema.String, value: Schema.Int }),
        (fc) =>
          fc
            .dictionary(fc.constantFrom("us", "??", "v4", "relay_early"), fc.nat())
            .map((some) => ({ ...some })),
      ),
    (given) =>
      Object.fromEntries(
        (given === "" ? [] : given.split(",")).map((item) => {
          const [label = "", count = ""] = item.split(separator)
          return [label, Value.uint().parse(count)]
        }),
      ),
    (record) =>
      Object.entries(record)
        .map((item) => item.join(separator))
        .join(","),
  )

/** An onion address, as commands take it: in lower case, without `.onion`. */
export const serviceId = (address: string): string =>
  /^([a-z2-7]{56})(?:\.onion)?$/.exec(address.toLowerCase())?.[1] ??
  Value.reject("the address is not one of a version 3 onion service")
