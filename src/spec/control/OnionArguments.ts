/** The arguments of the commands on onion services and their clients. Each function rejects bad input. */
import { base32nopad, base64 } from "@scure/base"
import * as Base64 from "../document/Base64.ts"
import * as Value from "../document/Value.ts"
import * as Fields from "./Fields.ts"
import * as Arguments from "./Arguments.ts"
import type { Setting } from "./Settings.ts"
import * as Words from "./Words.ts"

const { reject } = Value

type Ports = Readonly<Record<number, number | string>>

const portList = (ports: Ports): Array<readonly [port: number, target: string]> => {
  const port = Value.uint(65535, 1).parse
  const entries = Object.entries(ports)
  return entries.length > 0
    ? entries.map(([from, to]) => [port(from), String(to)])
    : reject("no ports were given")
}

/** An x25519 key in base32, alone or as the last part of a line of a `.auth` or `.auth_private` file. */
const x25519 = (given: string): Uint8Array => {
  const digits = /(?:^|descriptor:x25519:)([A-Z2-7]{51}[AQ])=*$/i.exec(given.trim())?.[1]
  return base32nopad.decode(digits?.toUpperCase() ?? reject("a client's key is not 32 bytes in base32"))
}

/** Whether a service asks for proof of work, and how fast introductions leave its queue. */
export type Pow =
  boolean | { readonly queueRate?: number | undefined; readonly queueBurst?: number | undefined }

/** By ADD_ONION's names. None unless asked for, since an older tor refuses them. */
const powSettings = (pow: Pow | undefined): Array<Setting> => {
  if (pow === undefined || pow === false) return []
  if (pow !== true && (typeof pow !== "object" || pow === null)) reject("pow is not true, false or an object")
  const { queueBurst, queueRate, ...others } = pow === true ? {} : pow
  if (Object.keys(others).length > 0) reject("pow takes only queueRate and queueBurst")
  const count = Value.uint(2 ** 32 - 1).parse
  return Object.entries({
    PoWDefensesEnabled: 1,
    PoWQueueRate: queueRate,
    PoWQueueBurst: queueBurst,
  }).flatMap(([name, value]) => (value === undefined ? [] : [{ name, value: String(count(String(value))) }]))
}

/** What ADD_ONION takes, but for the key. */
export interface Ephemeral {
  readonly ports: Ports
  readonly discardKey?: boolean | undefined
  readonly detach?: boolean | undefined
  readonly authorizedClients?: ReadonlyArray<string> | undefined
  readonly singleHop?: boolean | undefined
  readonly maxStreams?: number | undefined
  readonly closeCircuitAtMaxStreams?: boolean | undefined
  readonly pow?: Pow | undefined
}

/** control-spec §3.27. */
export const add = (key: string | undefined, service: Ephemeral): Array<string | false> => {
  const { ports, authorizedClients: clients, maxStreams } = service
  if (key !== undefined && !/^ED25519-V3:[A-Za-z0-9+/]{86}(==)?$/.test(key))
    reject('the key is not "ED25519-V3:" and 64 bytes in base64')
  // Tor would take an empty list for "anyone may connect".
  if (clients?.length === 0) reject("the list of clients is empty")
  const flags = [
    service.discardKey && "DiscardPK",
    service.detach && "Detach",
    clients && "V3Auth",
    service.singleHop && "NonAnonymous",
    service.closeCircuitAtMaxStreams && "MaxStreamsCloseCircuit",
  ].filter(Boolean)
  return [
    key ?? "NEW:ED25519-V3",
    flags.length > 0 && `Flags=${flags.join(",")}`,
    maxStreams !== undefined && `MaxStreams=${maxStreams}`,
    ...powSettings(service.pow).map(({ name, value }) => `${name}=${value}`),
    ...portList(ports).map((pair) => `Port=${pair.join(",")}`),
    ...(clients ?? []).map((client) => `ClientAuthV3=${base32nopad.encode(x25519(client))}`),
  ]
}

/** The torrc lines of a service on disk. */
export const settings = (service: {
  readonly dir: string
  readonly ports: Ports
  readonly groupReadable?: boolean | undefined
  readonly pow?: Pow | undefined
}): Array<Setting> => [
  // Tor would read a relative path from its own folder, and we from ours.
  {
    name: "HiddenServiceDir",
    value: /^(\/|[A-Za-z]:[\\/])/.test(service.dir)
      ? service.dir
      : reject("its folder is not an absolute path"),
  },
  ...(service.groupReadable ? [{ name: "HiddenServiceDirGroupReadable", value: "1" }] : []),
  ...powSettings(service.pow).map(({ name, value }) => ({ name: `HiddenService${name}`, value })),
  ...portList(service.ports).map(([port, target]) => ({
    name: "HiddenServicePort",
    value: `${port} ${target.replace(/^unix:(.*)$/s, (_, path: string) => `unix:${Arguments.quote(path)}`)}`,
  })),
]

/** How to keep a client's key. */
export interface ClientKeyOptions {
  readonly name?: string | undefined
  /** Have tor write it to its `ClientOnionAuthDir`. */
  readonly permanent?: boolean | undefined
}

/** control-spec §3.30. */
export const addClientKey = (
  address: string,
  secret: string,
  { name, permanent }: ClientKeyOptions,
): Array<string | false> => [
  Words.serviceId(address),
  `x25519:${base64.encode(x25519(secret))}`,
  name !== undefined && `ClientName=${name}`,
  permanent === true && "Flags=Permanent",
]

/** A secret key that a tor holds for reaching an onion service. */
export interface ClientKey<Key> extends ClientKeyOptions {
  /** With `.onion`. */
  readonly address: string
  /** In base32. */
  readonly key: Key
  readonly permanent: boolean
}

const client = Fields.line({
  id: Fields.at(Words.text),
  key: Fields.at(Words.text),
  name: Fields.key("ClientName", Words.text),
  flags: Fields.key("Flags", Words.names),
})

/** The arguments of a CLIENT line (control-spec §3.32). */
export const readClientKey = (words: ReadonlyArray<string>): ClientKey<string> => {
  const { id, key, name, flags = [] } = client.read(words)
  const secret = Base64.decode(key.replace(/^x25519:/, "")) ?? reject("a client's key is not x25519")
  return {
    address: `${id}.onion`,
    key: base32nopad.encode(secret),
    name,
    permanent: flags.includes("Permanent"),
  }
}
