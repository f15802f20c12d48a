/** Downloads documents of any kind from directories. Nothing here checks a signature. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import * as Digests from "../../protocol/document/Digests.ts"
import type { Endpoint } from "../../spec/Address.ts"
import { Pool } from "../../spec/document/Pool.ts"
import * as Resource from "../../spec/document/Resource.ts"
import * as DirectoryHttp from "../directory/DirectoryHttp.ts"
import { DirectoryError, InputError, TimeoutError, type TorError } from "../errors.ts"
import type { Connection } from "../io/Connection.ts"
import { Crypto } from "../services/Crypto.ts"
import { Network } from "../services/Network.ts"
import { DocumentReader, type TorDocument } from "./DocumentReader.ts"

/** Several times all the descriptors of the public network. */
const MAX_ANSWER_BYTES = 256 * 1024 * 1024
const PARALLEL_REQUESTS = 4
const FIRST_PAUSE_MS = 250
const LONGEST_PAUSE_MS = 8000

/** Opens a connection to a directory: `dirPort(...)`, or a circuit's `directory`. It is run for each try. */
export type DirectoryOpener<R = never> = Effect.Effect<Connection, TorError, R | Scope.Scope>

/** A direct, unencrypted connection to a DirPort. It does not go through Tor. */
export const dirPort = (endpoint: Endpoint): DirectoryOpener<Network> =>
  Effect.flatMap(Network, ({ dial }) => dial(endpoint))

/** Limits on a download. */
export interface DownloadOptions {
  /** For each try of each request, in ms. By default two minutes. */
  readonly timeout?: number | undefined
  /** How often a failed request is tried again, each time at the next directory. By default 2. */
  readonly retries?: number | undefined
}

const failure = (message: string): DirectoryError => new DirectoryError({ message, retryable: true })

/** Downloads and decodes documents. Those that were named but that the directory lacks are left out. */
export const download = <const Wanted extends Resource.Resource, R>(
  resource: Wanted,
  directories: ReadonlyArray<DirectoryOpener<R>>,
  { timeout = 120_000, retries = 2 }: DownloadOptions = {},
): Effect.Effect<Array<TorDocument<Wanted["type"]>>, TorError, Exclude<R, Scope.Scope> | Crypto> =>
  Effect.gen(function* () {
    if (directories.length === 0 || !(timeout > 0) || !Number.isInteger(retries) || retries < 0)
      return yield* new InputError({
        message: "A download needs a directory, a positive timeout and a whole number of retries.",
      })
    const requests = yield* Either.mapLeft(
      Resource.requests(resource),
      ({ message }) => new InputError({ message: `That cannot be downloaded: ${message}.` }),
    )
    const suite = yield* Crypto
    const pool = new Pool()

    const decode = (
      body: Uint8Array,
      { names }: Resource.Request,
    ): Either.Either<Array<TorDocument>, DirectoryError> => {
      const reader = new DocumentReader("the answer", { lenient: true, pool })
      const documents: Array<TorDocument> = []
      for (const result of [...reader.push(body), ...reader.push(undefined)]) {
        if (result.type === "unreadable")
          return Either.left(failure(`The directory sent a bad document (${result.message}).`))
        const own = [Digests.fingerprintOf(suite, result), ...Digests.inHex(suite, result)]
        if (result.type !== resource.type || (names && !own.some((name) => name && names.includes(name))))
          return Either.left(failure("The directory sent a document that was not asked for."))
        documents.push(result)
      }
      return documents.length > 0 || names
        ? Either.right(documents)
        : Either.left(failure("The directory sent no document."))
    }

    const once = (request: Resource.Request, open: DirectoryOpener<R>) =>
      Effect.gen(function* () {
        const anonymous = resource.type === "hidden-service-descriptor-3"
        const { status, body } = yield* DirectoryHttp.exchange(yield* open, {
          path: request.path,
          limit: MAX_ANSWER_BYTES,
          anonymous,
        })
        if (status === 404 && request.names) return []
        return yield* status === 200
          ? decode(body, request)
          : failure(`The directory answered ${status} to a request for ${resource.type}.`)
      }).pipe(
        Effect.scoped,
        Effect.timeoutFail({
          duration: timeout,
          onTimeout: () => new TimeoutError({ message: `The directory took over ${timeout} ms.` }),
        }),
      )

    const persist = (request: Resource.Request, failures: number): ReturnType<typeof once> =>
      Effect.catchIf(
        once(request, directories[failures % directories.length]!),
        ({ retryable }) => retryable && failures < retries,
        () =>
          Effect.delay(
            persist(request, failures + 1),
            Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** failures),
          ),
      )

    const answers = yield* Effect.forEach(requests, (request) => persist(request, 0), {
      concurrency: PARALLEL_REQUESTS,
    })
    return answers.flat() as Array<TorDocument<Wanted["type"]>>
  })
