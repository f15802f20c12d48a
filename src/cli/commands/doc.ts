import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import { partition } from "effect/Array"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import * as Verification from "../../protocol/document/Verification.ts"
import type { TorDocument } from "../../runtime/documents/DocumentReader.ts"
import { InputError } from "../../runtime/errors.ts"
import { nodeSuite } from "../../runtime/node/crypto/NodeSuite.ts"
import * as Archive from "../../runtime/node/documents/Archive.ts"
import { readNetwork } from "../../runtime/node/storage/Files.ts"
import { type DocumentType, documentTypes } from "../../spec/document/AnyDocument.ts"
import type { Problem } from "../../spec/document/Cursor.ts"
import * as Relays from "../../spec/document/Relays.ts"
import * as Value from "../../spec/document/Value.ts"
import * as Cli from "../Cli.ts"
import { type Item, itemsOf, toJson } from "../DocumentRecords.ts"
import * as Output from "../Output.ts"

const FILE_HELP = "A file, folder or tar archive, compressed or not, or - for standard input."

const file = (name: string): Args.Args<string> => Args.text({ name }).pipe(Args.withDescription(FILE_HELP))
const files = Args.atLeast(file("file"), 1)

const text = (name: string, placeholder: string, help: string): Options.Options<string> =>
  Options.text(name).pipe(Options.withPseudoName(placeholder), Options.withDescription(help))

const reading = {
  type: Options.optional(text("type", "TYPE", `The type of every document: ${documentTypes.join(", ")}.`)),
  strict: Options.boolean("strict").pipe(
    Options.withDescription("Refuses the oddities of old documents, and stops at the first error."),
  ),
}

interface Reading {
  readonly type: Option.Option<string>
  readonly strict: boolean
}

const fail = (message: string): InputError => new InputError({ message })
const count = (n: number, one: string, many: string = `${one}s`): string => `${n} ${n === 1 ? one : many}`
const note = (message: string): Effect.Effect<void> => Output.note(Output.printable(message))

/** Hands over each document of a file, reports what cannot be read, and gives the number of such errors. */
const forEachDocument = <E>(
  path: string,
  { type, strict }: Reading,
  use: (document: TorDocument) => Effect.Effect<void, E>,
): Effect.Effect<number, E | InputError> =>
  Effect.gen(function* () {
    let [results, errors, oddities] = [0, 0, 0]
    let example: string | undefined
    const report = (message: string): Effect.Effect<void> => (errors++, note(message))
    const source = Archive.read(path, {
      type: Option.getOrUndefined(type) as DocumentType | undefined,
      lenient: !strict,
    })
    yield* Stream.runForEach(
      Stream.fromAsyncIterable(source, (error) => error as InputError),
      (result) => {
        results++
        if (result.type === "unreadable") return report(result.message)
        const locate = ({ line, message }: Problem): string => `${result.file}:${line}: ${message}`
        const [lost, odd] = partition(result.problems, ({ severity }) => severity === "oddity")
        oddities += odd.length
        example ??= odd[0] && locate(odd[0])
        return Effect.zipRight(
          Effect.forEach(lost, (problem) => report(locate(problem))),
          use(result),
        )
      },
    )
    if (example) yield* note(`Read past ${count(oddities, "oddity", "oddities")}, such as ${example}`)
    if (results === 0) yield* report(`${path}: it holds no document`)
    return errors
  })

const conclude = (errors: ReadonlyArray<number>): Effect.Effect<void, InputError> => {
  const total = errors.reduce((sum, n) => sum + n, 0)
  return total === 0 ? Effect.void : fail(`The input had ${count(total, "error")}.`)
}

const filters = {
  fingerprint: Options.repeated(text("fingerprint", "HEX", "Only this relay. Repeat it for any of several.")),
  nickname: Options.repeated(
    text("nickname", "NAME", "Only relays of this name. Repeat it for any of several."),
  ),
  address: Options.repeated(
    text("address", "IP[/BITS]", "Only relays in this network. Repeat it for any of several."),
  ),
  flags: Options.repeated(text("flag", "FLAG", "Only relays with this flag. Repeat it for all of several.")),
}

const parse = Command.make("parse", { files, reading, filters }, (given) =>
  Effect.gen(function* () {
    const criteria = Object.fromEntries(
      Object.entries(given.filters).filter(([, values]) => values.length > 0),
    )
    const matches = yield* Effect.try({
      try: () => Relays.matching(criteria),
      catch: (error) => fail(`${(error as Error).message}.`),
    })
    const print = (document: TorDocument): Effect.Effect<void, Output.OutputError> =>
      Output.write(
        itemsOf(document)
          .filter(matches)
          .map((item) => `${JSON.stringify(toJson(item))}\n`)
          .join(""),
      )
    yield* conclude(yield* Effect.forEach(given.files, (path) => forEachDocument(path, given.reading, print)))
  }),
).pipe(Command.withDescription("Prints one line of JSON for each relay or descriptor."))

const checkFile = (path: string, options: Reading): Effect.Effect<number, InputError | Output.OutputError> =>
  Effect.gen(function* () {
    const entries = new Map<DocumentType, number>()
    const errors = yield* forEachDocument(path, options, ({ type, value }) =>
      Effect.sync(() => {
        entries.set(type, (entries.get(type) ?? 0) + ("entries" in value ? value.entries.length : 1))
      }),
    )
    for (const [type, n] of entries)
      yield* Output.line(`${Output.printable(path)}: ${type}, ${count(n, "entry", "entries")}`)
    return errors
  })

const check = Command.make("check", { files, reading }, (given) =>
  Effect.flatMap(
    Effect.forEach(given.files, (path) => checkFile(path, given.reading)),
    conclude,
  ),
).pipe(Command.withDescription("Decodes every field, and prints each file's type and number of entries."))

/** A date, with a time of day if wanted, in UTC unless it says otherwise. */
const parseTime = (given: string): Either.Either<number, InputError> => {
  const [, date, clock = "00:00", seconds = ":00", zone = "Z"] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d)?(?:\.\d+)?)? ?(Z|[+-]\d\d:?\d\d)?$/i.exec(given.trim()) ?? []
  const local = `${date}T${clock}${seconds}`
  const time = Either.isRight(Value.parse(Value.isoTime, local))
    ? Date.parse(local + zone.toUpperCase())
    : NaN
  return Number.isNaN(time)
    ? Either.left(fail(`--at needs a time such as 2026-03-15T05:30:00Z, not ${JSON.stringify(given)}.`))
    : Either.right(time)
}

const verifying = {
  file: file("file"),
  reading,
  certs: Options.repeated(
    text("certs", "FILE", "Key certificates, for what authorities sign; server descriptors, for extra-info."),
  ),
  at: Options.optional(
    text(
      "at",
      "ISO-TIME",
      "When lifetimes must hold. By default now, but for a descriptor when it was published.",
    ),
  ),
  network: Options.optional(
    text("network", "FILE", "Trusts the authorities of this torrc, not the public network's."),
  ),
  trustCerts: Options.boolean("dangerously-trust-certs").pipe(
    Options.withDescription("Takes whoever has a certificate in --certs for an authority."),
  ),
}

const verify = Command.make("verify", verifying, (given) =>
  Effect.gen(function* () {
    const at = Option.isSome(given.at) ? yield* parseTime(given.at.value) : undefined
    const keys: Array<TorDocument> = []
    const collect = (key: TorDocument): Effect.Effect<void> => Effect.sync(() => void keys.push(key))
    yield* conclude(
      yield* Effect.forEach(given.certs, (path) =>
        forEachDocument(path, { type: Option.none(), strict: false }, collect),
      ),
    )
    const certified = keys.flatMap((key) =>
      key.type === "dir-key-certificate-3" ? [{ v3Identity: key.value.fingerprint }] : [],
    )
    const network = Option.isSome(given.network) ? yield* readNetwork(given.network.value) : undefined
    const authorities = given.trustCerts ? certified : network?.authorities
    const verifier = Verification.make(nodeSuite, yield* Clock.currentTimeMillis, { at, keys, authorities })

    const hint = (
      type: DocumentType,
      { clockOffset, message }: { clockOffset?: number; message: string },
    ): string => {
      if (clockOffset !== undefined) return at === undefined ? " (give --at to check it at another time)" : ""
      if (!/authorit/.test(message)) return ""
      if (certified.length === 0 && type !== "network-status-vote-3")
        return " (give their key certificates with --certs)"
      return authorities ? "" : " (for a private network, give --network)"
    }
    let rejected = 0
    const errors = yield* forEachDocument(given.file, given.reading, (document) => {
      const where = `${document.file}:${document.line}: ${document.type}`
      return Either.match(verifier(document), {
        onLeft: (rejection) => (
          rejected++,
          note(`${where}: ${rejection.message}${hint(document.type, rejection)}`)
        ),
        onRight: ({ at, signedBy }) => {
          const signers =
            signedBy.length > 1
              ? count(signedBy.length, "authority", "authorities")
              : (signedBy[0] ?? "its service")
          return Output.line(
            Output.printable(`${where}: signed by ${signers}, valid at ${new Date(at).toISOString()}`),
          )
        },
      })
    })
    yield* rejected > 0 ? fail(`${count(rejected, "document")} did not verify.`) : conclude([errors])
  }),
).pipe(Command.withDescription("Checks the signatures and lifetime of every document in a file."))

/** What differs between any two documents, whether or not the relay has changed. */
const NOT_COMPARED = ["type", "validAfter", "listed"]

const relaysIn = (path: string, options: Reading): Effect.Effect<Array<Item>, InputError> =>
  Effect.gen(function* () {
    const relays = new Map<string, Item>()
    const errors = yield* forEachDocument(path, options, (document) =>
      Effect.sync(() =>
        Relays.index(itemsOf(document).map(toJson)).forEach((item, fingerprint) =>
          relays.set(fingerprint, item),
        ),
      ),
    )
    yield* conclude([errors])
    return relays.size > 0 ? [...relays.values()] : yield* fail(`${path} names no relay by its fingerprint.`)
  })

const diff = Command.make("diff", { older: file("a"), newer: file("b"), reading }, (given) =>
  Effect.gen(function* () {
    const older = yield* relaysIn(given.older, given.reading)
    const newer = yield* relaysIn(given.newer, given.reading)
    // Between types, a field that only one of them has is no change.
    const [inOlder, inNewer] = [older, newer].map((items) => new Set(items.flatMap(Object.keys)))
    const isCompared = (name: string): boolean =>
      !NOT_COMPARED.includes(name) &&
      (older[0]!["type"] === newer[0]!["type"] || (inOlder!.has(name) && inNewer!.has(name)))
    const show = (value: unknown): string =>
      typeof value === "string" ? value : (JSON.stringify(value) ?? "none")
    const name = (item: Item): string => `${item.fingerprint} ${item.nickname ?? ""}`.trim()

    const { came, went, changed } = Relays.compare(older, newer)
    const changes = changed.flatMap(({ before, after, fields }) => {
      const parts = fields
        .filter(isCompared)
        .map((field) => `${field} ${show(before[field])} -> ${show(after[field])}`)
      return parts.length > 0 ? [`~ ${name(after)}: ${parts.join("; ")}`] : []
    })
    const lines = [
      ...came.map((item) => `+ ${name(item)}`),
      ...went.map((item) => `- ${name(item)}`),
      ...changes,
    ]
    yield* Output.write(lines.map((line) => `${Output.printable(line)}\n`).join(""))
    yield* Output.note(`${came.length} came, ${went.length} went, ${changes.length} changed.`)
  }),
).pipe(Command.withDescription("Prints the relays that came (+), went (-) and changed (~) from A to B."))

/** `effect-tor doc`. */
export const doc: Cli.Subcommand = Cli.define(
  Command.make("doc").pipe(
    Command.withDescription("Reads Tor's directory documents, from files, folders and archives."),
    Command.withSubcommands([parse, check, verify, diff]),
  ),
)
