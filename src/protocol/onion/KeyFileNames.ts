/**
 * Which files of a folder hold keys for client authorization (rend-spec appendix G), and which only seem to.
 * C tor skips a key file with a wrong name, and a service with no keys admits everyone. So such files are
 * looked for, and a slip does not make a private service public.
 */

/** The endings of a service's and of a client's files. */
export type Ending = ".auth" | ".auth_private"

/** A file's name, and the text that it starts with. */
export interface Glimpse {
  readonly name: string
  readonly text: string
}

const KEY_NAME = /\.auth(?:_private)?(?![a-z])/i
const KEY_TEXT = /x25519:\s*[a-z2-7]{40}|^[^\S\n]*[a-z2-7]{52}=*\s*$/im
const PEM = /-----BEGIN PUBLIC KEY/i
/** Each X25519 key in PEM starts so (RFC 8410 §4). */
const X25519_PEM = /-----BEGIN PUBLIC KEY-----\s*MCowBQYDK2Vu/
const TOR_LINE = /^[ \t\r\n]*descriptor[ \t]*:[ \t]*x25519[ \t]*:[ \t]*[a-zA-Z2-7]{52}[ \t\r\n]*$/

/** macOS leaves such a file beside each that it copies to a foreign disk. */
export const isCompanion = (name: string): boolean => name.startsWith("._")

/** Whether we read a file. */
export const hasEnding = (name: string, ending: Ending): boolean =>
  name.toLowerCase().endsWith(ending) && !isCompanion(name)

/**
 * Whether a file seems meant as a key, by its name, as `a.auth.txt`, or by what it holds. A public key of
 * another kind, such as a web server's, counts only if it lies among clients' keys.
 */
export const seemsKey = ({ name, text }: Glimpse, isAmongKeys: boolean): boolean =>
  KEY_NAME.test(name) || KEY_TEXT.test(text) || (isAmongKeys ? PEM : X25519_PEM).test(text)

/** Whether C tor takes a client from a file. It passes over all others, and with no client admits anyone. */
export const isReadByTor = ({ name, text }: Glimpse): boolean => /.\.auth$/.test(name) && TOR_LINE.test(text)
