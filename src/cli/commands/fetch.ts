import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import { openAsBlob } from "node:fs"
import { open } from "node:fs/promises"
import { TorClient } from "../../runtime/client/TorClient.ts"
import { InputError } from "../../runtime/errors.ts"
import { toUrl } from "../../runtime/node/http/FetchInput.ts"
import { fileError, parseUserText } from "../../runtime/node/Files.ts"
import { toTorError } from "../../runtime/node/HttpErrors.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Cli from "../Cli.ts"
import { clientOptions, withOneShotClient } from "../ClientOptions.ts"
import * as Download from "../Download.ts"
import * as Output from "../Output.ts"

const config = {
  url: Args.text({ name: "url" }).pipe(
    Args.withDescription("An http:// or https:// URL. Redirects are followed."),
  ),
  output: Cli.option("output", "FILE", "Write the body here, if all of it comes.").pipe(
    Options.withAlias("o"),
    Options.optional,
  ),
  method: Cli.option("request", "METHOD", "GET by default, or POST if there is a body.").pipe(
    Options.withAlias("X"),
    Options.optional,
  ),
  headers: Cli.option("header", "'NAME: VALUE'", "Send this header. May be repeated.").pipe(
    Options.withAlias("H"),
    Options.repeated,
  ),
  data: Cli.option("data-binary", "DATA", "Send this text, the file @FILE, or standard input for @-.").pipe(
    Options.optional,
  ),
  ca: Cli.option("cacert", "FILE", "Trust only these certificates for HTTPS, in PEM.").pipe(Options.optional),
  client: clientOptions,
}

/** As in curl, a value's bytes are sent as they were typed. */
const headerOf = (line: string): [string, string] => {
  const [, name, value] = /^([^:\s]+):(.*)$/s.exec(line) ?? []
  if (name === undefined) throw new InputError({ message: 'Write a header as -H "Name: value".' })
  return [name, Bytes.toLatin1(Bytes.fromUtf8(value!))]
}

/** A Blob has a length and can be sent again after a redirect. A pipe can only be streamed. */
const bodyOf = (data: string): Effect.Effect<RequestInit["body"], InputError> => {
  if (!data.startsWith("@")) return Effect.succeed(Bytes.fromUtf8(data))
  const path = data.slice(1)
  if (path === "-") return Effect.succeed(process.stdin)
  return Effect.tryPromise({
    try: async () => {
      const file = await open(path)
      const stat = await file.stat()
      if (stat.isFIFO() || stat.isCharacterDevice()) return file.createReadStream()
      // Reading is what tells of a folder.
      await file.read().finally(() => file.close())
      return openAsBlob(path)
    },
    catch: fileError("read", path),
  })
}

const readCertificates = (path: string): Effect.Effect<string, InputError> =>
  parseUserText(path, "the certificate file", (text) =>
    text.includes("CERTIFICATE-----")
      ? Either.right(text)
      : Either.left({ message: "it holds no certificate in PEM" }),
  )

const copy = (
  response: Response,
  to: Download.Download,
  showProgress: boolean,
): Effect.Effect<void, Cli.Failure> =>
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
      if (showProgress) yield* Output.progress(Output.megabytes(size), total > 0 ? size / total : undefined)
    }
  })

/** `effect-tor fetch`. What can be checked is checked before the network is joined. */
export const fetch: Cli.Subcommand = Cli.define(
  Command.make("fetch", config, (given) =>
    Effect.gen(function* () {
      const body = yield* Effect.transposeMapOption(given.data, bodyOf).pipe(
        Effect.map(Option.getOrUndefined),
      )
      const ca = yield* Effect.transposeMapOption(given.ca, readCertificates)
      const method = Option.getOrElse(given.method, () => (body ? "POST" : "GET"))
      const { url, headers } = yield* Effect.try({
        try: () =>
          new Request(toUrl(given.url), {
            method,
            headers: given.headers.map(headerOf),
            body: body && Bytes.empty,
          }),
        catch: toTorError,
      })
      if (body && !headers.has("content-type"))
        headers.set("content-type", "application/x-www-form-urlencoded")
      const path = Option.getOrUndefined(Option.filter(given.output, (it) => it !== "-"))
      const download = path === undefined ? Download.toOutput : yield* Download.toFile(path)

      yield* withOneShotClient(given.client, () =>
        Effect.gen(function* () {
          yield* Output.progress("Waiting for an answer")
          const client = yield* TorClient
          const response = yield* client.fetch(url, { method, headers, body, ca: Option.getOrUndefined(ca) })
          // The page of an error may explain it, but must not replace the user's file.
          if (response.ok || path === undefined)
            yield* copy(response, download, path !== undefined || !process.stdout.isTTY)
          if (!response.ok)
            return yield* Effect.fail({
              message: `The server answered ${`${response.status} ${response.statusText}`.trim()}.`,
            })
          yield* download.commit
        }),
      )
    }),
  ).pipe(
    Command.withDescription(
      "Fetches a URL through Tor and prints the body. Any status but 2xx is a failure.",
    ),
  ),
)
