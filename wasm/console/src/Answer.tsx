// Draws an answer's Markdown. A provider's text only ever becomes text nodes and checked addresses.
import { h, type ComponentChildren, type VNode } from 'preact'
import { useEffect, useMemo, useRef, useState } from 'preact/hooks'
import { Copy } from './Copy.js'
import { parseMarkdown, type Branch } from './markdown.js'

const BARE_TAGS = new Set(['blockquote', 'em', 'li', 'p', 's', 'strong', 'tbody', 'thead', 'tr', 'ul'])
/** Characters that reorder code on the screen, hide in it, or steer the terminal that it is pasted into. */
const UNSEEN = /((?![\n\t])[\p{Cc}\p{Bidi_Control}\u200b\u2060\ufeff])/u
const REDRAW_MS = 80

function revealed(code: string): ComponentChildren {
  const name = (character: string): string => character.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')
  return code.split(UNSEEN).map((piece, index) => (index % 2 ? <mark>U+{name(piece)}</mark> : piece))
}

function CodeBlock({ language, code }: { language: string; code: string }): VNode {
  return (
    <div class="code">
      <header>
        <bdi>{language}</bdi>
        <Copy name="Copy code" text={code} />
      </header>
      <pre dir="ltr">
        <code>{revealed(code)}</code>
      </pre>
    </div>
  )
}

/** A link's words can lie, so where it leads stands beside them. */
function Link({ address, words, children }: { address: string; words: string; children: ComponentChildren }): VNode {
  const { href, host, pathname, username } = new URL(address)
  const speaksForItself = !username && [words, `${words}/`, `mailto:${words}`].includes(href)
  return (
    <>
      <a href={href} title={href} target="_blank" rel="noopener noreferrer nofollow">
        {children}
      </a>
      {!speaksForItself && <bdi class="aside"> ({host || pathname})</bdi>}
    </>
  )
}

const wordsOf = (branches: Branch[]): string =>
  branches.map(({ token, children }) => token.content + wordsOf(children)).join('')

function draw({ token, children }: Branch, inLink: boolean): ComponentChildren {
  const inner = children.map((child) => draw(child, inLink || token.type === 'link_open'))
  switch (token.type) {
    case 'fence':
    case 'code_block':
      // With its last newline, a command would run as soon as it is pasted.
      return <CodeBlock language={token.info.trim().split(/\s/)[0] ?? ''} code={token.content.replace(/\n+$/, '')} />
    case 'code_inline':
      return <code>{revealed(token.content)}</code>
    case 'link_open':
      return (
        <Link address={String(token.attrGet('href'))} words={wordsOf(children)}>
          {inner}
        </Link>
      )
    case 'image': {
      // Loading a picture would tell its host who is reading, and its address can carry the chat away.
      const [address, words] = [String(token.attrGet('src')), `Image${token.content && ': '}${token.content}`]
      return inLink ? words : <Link {...{ address, words }}>{words}</Link>
    }
    case 'heading_open':
      // The page's own headings take the first two levels.
      return h(`h${Math.min(Number(token.tag.slice(1)) + 2, 6)}`, null, inner)
    case 'ordered_list_open':
      return <ol start={Number(token.attrGet('start') ?? 1)}>{inner}</ol>
    case 'table_open':
      return (
        <div class="table" tabIndex={0}>
          <table>{inner}</table>
        </div>
      )
    case 'th_open':
    case 'td_open':
      return h(token.tag, { class: /center|right/.exec(String(token.attrGet('style')))?.[0] }, inner)
    case 'softbreak':
    case 'hardbreak':
      return <br />
    case 'hr':
      return <hr />
    default:
      if (token.nesting === 0) return token.content
      return BARE_TAGS.has(token.tag) && !token.hidden ? h(token.tag, null, inner) : inner
  }
}

/** Each change parses the whole text again, so a fast stream is drawn only now and then. */
function usePaced(text: string, isGrowing: boolean): string {
  const [paced, setPaced] = useState(text)
  const latest = useRef(text)
  latest.current = text
  useEffect(() => {
    const timer = isGrowing ? setInterval(() => setPaced(latest.current), REDRAW_MS) : undefined
    return () => clearInterval(timer)
  }, [isGrowing])
  return isGrowing ? paced : text
}

export function Answer({ text, isGrowing }: { text: string; isGrowing: boolean }): VNode {
  const shown = usePaced(text, isGrowing)
  return useMemo(
    () => (
      <div class="answer" dir="auto">
        {parseMarkdown(shown)?.map((branch) => draw(branch, false)) ?? <p class="plain">{shown}</p>}
      </div>
    ),
    [shown],
  )
}
