import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import { InputError } from "../../runtime/errors.ts"
import * as FetchRequest from "../../runtime/node/http/FetchRequest.ts"
import { toTorError } from "../../runtime/node/http/HttpErrors.ts"
import * as Redirect from "../../runtime/node/http/Redirect.ts"
import { parseUserText } from "../../runtime/node/storage/Files.ts"
import { TorClient } from "../../runtime/TorClient.ts"
import * as Bytes from "../../spec/Bytes.ts"
import { DATA, dataIn } from "../Arguments.ts"
import * as Cli from "../Cli.ts"
import { clientOptions, withOneShotClient } from "../ClientOptions.ts"
import * as Download from "../Download.ts"
import * as Output from "../Output.ts"
import * as Transcript from "../Transcript.ts"
import * as Upload from "../Upload.ts"

const toggle = (name: string, alias: string, help: string): Options.Options<boolean> =>
  Options.boolean(name).pipe(Options.withAlias(alias), Options.withDescription(help))

const optional = (option: Options.Options<string>): Options.Options<string | undefined> =>
  Options.map(Options.optional(option), Option.getOrUndefined)

const config = {
  url: Args.text({ name: "url" }).pipe(
    Args.withDescription("An http:// or https:// URL. Redirects are followed."),
  ),
  output: Cli.option("output", "FILE", "Write the body here, if all of it comes.").pipe(
    Options.withAlias("o"),
    optional,
  ),
  method: Cli.option("request", "METHOD", "GET by default, or POST if there is a body.").pipe(
    Options.withAlias("X"),
    optional,
  ),
  headers: Cli.option("header", "'NAME: VALUE'", "Send this header. May be repeated.").pipe(
    Options.withAlias("H"),
    Options.repeated,
  ),
  fields: Cli.option(
    "data",
    DATA,
    "Send this text, or @FILE or @- without its line breaks. Several are joined by &.",
  ).pipe(Options.withAlias("d"), Options.repeated),
  data: optional(
    Cli.option("data-binary", DATA, "Send this text, the file @FILE, or standard input for @-."),
  ),
  include: toggle("include", "i", "Write the status and headers of each response before the body."),
  head: toggle("head", "I", "Send HEAD, and write only the status and headers."),
  location: toggle("location", "L", "Follow redirects, as is done anyway."),
  fail: toggle("fail", "f", "Do not print the body of a failure."),
  silent: toggle("silent", "s", "Show no progress bar, and no message for a failure."),
  showError: toggle("show-error", "S", "With -s, still show the message."),
  verbose: toggle(
    "verbose",
    "v",
    "Show each request, its circuit and its response's headers on standard error.",
  ),
  ca: optional(Cli.option("cacert", "FILE", "Trust only these certificates for HTTPS, in PEM.")),
  client: clientOptions,
}

type Given = Command.Command.ParseConfig<typeof config>

/** As in curl, a value's bytes are sent as they were typed. */
const headerOf = (line: string): [string, string] => {
  const [, name, value] = /^([^:\s]+):(.*)$/s.exec(line) ?? []
  if (name === undefined) throw new InputError({ message: 'Write a header as -H "Name: value".' })
  return [name, Bytes.toLatin1(Bytes.fromUtf8(value!))]
}

const requestOf = (given: Given): Effect.Effect<FetchRequest.FetchRequest, Cli.Failure> =>
  Effect.gen(function* () {
    const body = yield* Upload.bodyOf(given.fields.map(dataIn), given.data && dataIn(given.data))
    const method = given.method ?? (given.head ? "HEAD" : body ? "POST" : "GET")
    const request = yield* Effect.tryPromise({
      try: async () =>
        FetchRequest.read(given.url, { method, headers: given.headers.map(headerOf), body: body ?? null }),
      catch: toTorError,
    })
    if (body && !request.headers.has("content-type"))
      request.headers.set("content-type", "application/x-www-form-urlencoded")
    return request
  })

const readCertificates = (path: string): Effect.Effect<string, InputError> =>
  parseUserText(path, "the certificate file", (text) =>
    text.includes("CERTIFICATE-----")
      ? Either.right(text)
      : Either.left({ message: "it holds no certificate in PEM" }),
  )

/** The last response. Redirects are followed here, by the rules of `fetch`, so that each can be shown. */
const follow = (
  given: Given,
  first: FetchRequest.FetchRequest,
  ca: string | undefined,
  download: Download.Download,
): Effect.Effect<Response, Cli.Failure, TorClient> =>
  Effect.gen(function* () {
    const client = yield* TorClient
    for (let request = first; ;) {
      const { url, method, headers, body = null } = request
      if (given.verbose) yield* Output.note(Transcript.sent(request))
      yield* Output.progress("Waiting for an answer")
      const response = yield* client.fetch(url, { method, headers, body, ca, redirect: "manual" })
      if (given.verbose) yield* Output.note(Transcript.received(response, client.circuitOf(response)))
      if (given.include || given.head) yield* download.write(Transcript.included(response))
      const next = yield* Effect.try({
        try: () => Redirect.follow(request, response),
        catch: toTorError,
      })
      if (!next) return response
      yield* Effect.ignore(Effect.tryPromise(async () => response.body?.cancel()))
      request = next
    }
  })

const copy = (response: Response, to: Download.Download): Effect.Effect<void, Cli.Failure> =>
  Effect.gen(function* () {
    if (!response.body) return
    const reader: ReadableStreamDefaultReader<Uint8Array> = response.body.getReader()
    const read = Effect.tryPromise({ try: () => reader.read(), catch: toTorError })
    const total = response.headers.has("content-encoding")
      ? 0
      : Number(response.headers.get("content-length"))
    for (let size = 0, next = yield* read; !next.done; next = yield* read) {
      yield* to.write(next.value)
      size += next.value.length
      if (!to.isTerminal) yield* Output.progress(Output.megabytes(size), total > 0 ? size / total : undefined)
    }
  })

/** What can be checked is checked before the network is joined. */
const run = (given: Given): Effect.Effect<void, Cli.Failure> =>
  Effect.gen(function* () {
    if (given.silent) yield* Output.withoutProgress
    const request = yield* requestOf(given)
    const ca = given.ca === undefined ? undefined : yield* readCertificates(given.ca)
    const path = given.output === "-" ? undefined : given.output
    const download = yield* path === undefined ? Download.toOutput : Download.toFile(path)

    yield* withOneShotClient(given.client, () =>
      Effect.gen(function* () {
        const response = yield* follow(given, request, ca, download)
        // The page of an error may explain it, but must not replace the user's file.
        if (!given.head && (response.ok || (path === undefined && !given.fail)))
          yield* copy(response, download)
        if (!response.ok)
          return yield* Effect.fail({ message: `The server answered ${Transcript.statusOf(response)}.` })
        yield* download.commit
      }),
    )
  }).pipe(Effect.scoped)

/** `effect-tor fetch`. */
export const fetch: Cli.Subcommand = Cli.define(
  Command.make("fetch", config, (given) =>
    given.silent && !given.showError ? Cli.quietly(run(given)) : run(given),
  ).pipe(
    Command.withDescription(
      "Fetches a URL through Tor and prints the body. Any status but 2xx is a failure.",
    ),
  ),
)
