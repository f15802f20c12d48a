/** The body of a request, from curl's `-d` and `--data-binary`. */
import * as Effect from "effect/Effect"
import { createReadStream, openAsBlob } from "node:fs"
import { open } from "node:fs/promises"
import { InputError } from "../runtime/errors.ts"
import { fileError } from "../runtime/node/storage/Files.ts"
import * as Bytes from "../spec/Bytes.ts"

/** `-d` holds a file in memory. */
const MAX_FIELD_BYTES = 64 * 1024 * 1024

type Body = NonNullable<RequestInit["body"]>

/** A Blob has a length and can be sent again after a redirect. A pipe can only be streamed. */
const binary = (data: string): Effect.Effect<Body, InputError> => {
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

/** As in curl, a file loses its line breaks. */
const field = (data: string): Effect.Effect<Uint8Array, InputError> => {
  if (!data.startsWith("@")) return Effect.succeed(Bytes.fromUtf8(data))
  const path = data.slice(1)
  return Effect.tryPromise({
    try: async () => {
      const chunks: Array<Uint8Array> = []
      let size = 0
      for await (const chunk of (path === "-"
        ? process.stdin
        : createReadStream(path)) as AsyncIterable<Buffer>) {
        if ((size += chunk.length) > MAX_FIELD_BYTES)
          throw new Error("it is over 64 MiB, so use --data-binary")
        chunks.push(Buffer.from(chunk.toString("latin1").replace(/[\r\n]/g, ""), "latin1"))
      }
      return Bytes.concat(chunks)
    },
    catch: fileError("read", path === "-" ? "standard input" : path),
  })
}

/** The body that these options give, if any. Several fields are joined by `&`. */
export const bodyOf = (
  fields: ReadonlyArray<string>,
  data: string | undefined,
): Effect.Effect<Body | undefined, InputError> => {
  if (fields.length === 0) return data === undefined ? Effect.succeed(undefined) : binary(data)
  if (data !== undefined) return new InputError({ message: "Give -d or --data-binary, not both." })
  return Effect.map(Effect.forEach(fields, field), (parts) =>
    Bytes.concat(parts.flatMap((part) => [Bytes.fromUtf8("&"), part]).slice(1)),
  )
}
