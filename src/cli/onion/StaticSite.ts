/** A shared folder as a web site. Its headers tell nothing of the machine: no time, inode or software. */
import { mimes } from "mrmime"
import { createHmac, randomBytes } from "node:crypto"
import type { IncomingMessage, ServerResponse } from "node:http"
import { extname } from "node:path"
import { pipeline } from "node:stream/promises"
import * as Selection from "../../protocol/onion/site/Selection.ts"
import * as SharedPaths from "../../protocol/onion/site/SharedPaths.ts"
import { answerPlainly, type Listener } from "../../runtime/node/onion/site/SiteServer.ts"
import type { SharedFile, SharedFolder } from "./SharedFolder.ts"

/** The page of a folder. */
export const INDEX: string = "index.html"

const CHUNK_BYTES = 64 * 1024

const TYPES: ReadonlyMap<string, string> = new Map(Object.entries({ ...mimes, ico: "image/x-icon" }))

const startsAsUtf8 = async ({ read, size }: SharedFile): Promise<boolean> => {
  const start = await read(0, Math.min(size, CHUNK_BYTES))
  try {
    new TextDecoder("utf-8", { fatal: true }).decode(start, { stream: size > CHUNK_BYTES })
    return true
  } catch {
    return false
  }
}

/** A charset in the header would win over the one that a page in another encoding declares. */
const typeOf = async (name: string, file: SharedFile): Promise<string> => {
  const type = TYPES.get(extname(name).slice(1).toLowerCase()) ?? "application/octet-stream"
  return type.startsWith("text/") && (await startsAsUtf8(file)) ? `${type}; charset=utf-8` : type
}

async function* chunksOf({ read }: SharedFile, start: number, end: number): AsyncIterable<Uint8Array> {
  for (let at = start; at < end; at += CHUNK_BYTES) yield await read(at, Math.min(CHUNK_BYTES, end - at))
}

const send = async (
  { headers, method }: IncomingMessage,
  response: ServerResponse,
  [name, file]: readonly [string, SharedFile],
  etag: string,
): Promise<void> => {
  const asked = {
    range: method === "GET" ? headers.range : undefined,
    ifRange: headers["if-range"]?.toString(),
    ifNoneMatch: headers["if-none-match"],
  }
  const part = Selection.select(asked, file.size, etag)
  const caching = { ETag: etag, "Cache-Control": "no-cache" }
  if (part.status === 304) return void response.writeHead(304, caching).end()
  if (part.status === 416) return answerPlainly(response, 416, { "Content-Range": `bytes */${file.size}` })
  const { end, start, status } = part
  response.writeHead(status, {
    "Content-Type": await typeOf(name, file),
    "Content-Length": end - start,
    ...(status === 206 && { "Content-Range": `bytes ${start}-${end - 1}/${file.size}` }),
    "Accept-Ranges": "bytes",
    ...caching,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
  })
  if (method === "HEAD") return void response.end()
  // The visitor has left, or the file has changed. Either way the stream is reset.
  await pipeline(chunksOf(file, start, end), response).catch(() => {})
}

/** Answers GET and HEAD. A folder is never listed. */
export const listenerOf = (folder: SharedFolder): Listener => {
  const key = randomBytes(32)
  const etagOf = ({ version }: SharedFile): string =>
    `"${createHmac("sha256", key).update(version).digest("hex").slice(0, 32)}"`

  return async (request, response) => {
    if (request.method !== "GET" && request.method !== "HEAD")
      return answerPlainly(response, 405, { Allow: "GET, HEAD" })
    const path = SharedPaths.parse(request.url ?? "")
    if (!path) return answerPlainly(response, 404)
    const names = path.isFolder ? [...path.names, INDEX] : path.names
    const found = await folder.find(names)
    if (typeof found === "object") return send(request, response, [names.at(-1)!, found], etagOf(found))
    // A redirect would tell of a folder that has nothing to show.
    const hasPage = found && !path.isFolder && typeof (await folder.find([...names, INDEX])) === "object"
    return hasPage
      ? answerPlainly(response, 301, { Location: SharedPaths.locationOf(path) })
      : answerPlainly(response, 404)
  }
}
