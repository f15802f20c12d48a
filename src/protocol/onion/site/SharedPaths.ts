/** Which file of a shared folder a request names. */

/** A path below the folder. */
export interface SharedPath {
  readonly names: ReadonlyArray<string>
  /** Whether it ends with a slash. */
  readonly isFolder: boolean
  /** With its `?`, or empty. */
  readonly query: string
}

/** The secrets of any onion service or client, also with an ending that a backup gives them. */
const SECRET = /^hs_ed25519_secret_key|\.auth_private/i

/** Whether a file or folder of this name may be shown. The dot rules out `.` and `..` too. */
export const isShown = (name: string): boolean => /^[^./\\\0][^/\\\0]*$/.test(name) && !SECRET.test(name)

const decode = (segment: string): string => {
  try {
    return decodeURIComponent(segment)
  } catch {
    return "" // Not UTF-8, or not an escape.
  }
}

/** Reads a target in origin-form. Each segment is decoded once. `undefined` if it names nothing that may be shown. */
export const parse = (target: string): SharedPath | undefined => {
  const [, path = "", query = ""] = /^([^?]*)(.*)$/s.exec(target)!
  const names = path.split("/").filter(Boolean).map(decode)
  return names.every(isShown) ? { names, isFolder: path.endsWith("/"), query } : undefined
}

/** Where a folder that was asked for without its slash is. No name is empty or has a slash, so it is on the site. */
export const locationOf = ({ names, query }: SharedPath): string =>
  `/${names.map((name) => `${encodeURIComponent(name)}/`).join("")}${query}`
