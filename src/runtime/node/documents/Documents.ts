/** Reading, finding, checking and downloading directory documents, with Effect. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Either from "effect/Either"
import * as Stream from "effect/Stream"
import type { Joined, Naming } from "../../../protocol/document/EntryDescriptors.ts"
import type { Proof } from "../../../protocol/document/Verification.ts"
import type { Rejection } from "../../../protocol/Rejection.ts"
import type { AnyDocument } from "../../../spec/document/AnyDocument.ts"
import type { CircuitOptions } from "../../client/OwnCircuit.ts"
import type { DirectoryOpener } from "../../documents/DocumentDownload.ts"
import type { TorDocument, Unreadable } from "../../documents/DocumentReader.ts"
import { InputError } from "../../errors.ts"
import { TorClient } from "../../TorClient.ts"
import * as Archive from "./Archive.ts"
import type { VerifierOptions } from "./Checks.ts"
import * as Lookup from "./Lookup.ts"

export { dirPort, download } from "../../documents/DocumentDownload.ts"
export { digestsOf } from "./Checks.ts"

/** Anything but an `InputError` is a defect. */
const expected = (error: unknown): InputError => {
  if (error instanceof InputError) return error
  throw error
}

/** The documents of a source, in order. It fails with file, line and cause at the first bad one. */
export function read(
  source: Archive.DocumentSource,
  options?: Archive.ReadOptions & { readonly lenient?: false },
): Stream.Stream<TorDocument, InputError>
/** The documents of a source, in order, with an `Unreadable` in place of each bad one if the read is lenient. */
export function read(
  source: Archive.DocumentSource,
  options?: Archive.ReadOptions,
): Stream.Stream<TorDocument | Unreadable, InputError>
export function read(
  source: Archive.DocumentSource,
  options?: Archive.ReadOptions,
): Stream.Stream<TorDocument | Unreadable, InputError> {
  return Stream.suspend(() => Stream.fromAsyncIterable(Archive.read(source, options), expected))
}

/** The first document with a digest, or every document of a relay. In a CollecTor folder a digest leads straight to its file. */
export const find = (
  source: Archive.DocumentSource,
  query: Lookup.DocumentQuery,
): Effect.Effect<Array<TorDocument>, InputError> =>
  Effect.tryPromise({ try: (signal) => Lookup.find(source, query, signal), catch: expected })

/** Each entry of a consensus with the descriptor or microdescriptor that it names, where a source has it. */
export const join = <E extends Naming>(
  entries: ReadonlyArray<E>,
  ...sources: ReadonlyArray<Archive.DocumentSource>
): Effect.Effect<Array<Joined<E>>, InputError> =>
  Effect.tryPromise({ try: (signal) => Lookup.join(entries, sources, signal), catch: expected })

/** Reads the keys, and gives a function that checks a document's signatures and lifetime. */
export const verifier = (
  options: VerifierOptions = {},
): Effect.Effect<(document: AnyDocument) => Either.Either<Proof, Rejection>, InputError> =>
  Effect.flatMap(Clock.currentTimeMillis, (now) =>
    Effect.tryPromise({
      try: (signal) => Lookup.verifier(options.keys ?? [], options, now, signal),
      catch: expected,
    }),
  )

/** A directory stream on a new circuit: by default one hop long, to the guard. */
export const beginDir = (options: CircuitOptions = {}): DirectoryOpener<TorClient> =>
  TorClient.pipe(
    Effect.flatMap((client) => client.circuit({ hops: options.path ? undefined : 1, ...options })),
    Effect.flatMap(({ directory }) => directory),
  )
