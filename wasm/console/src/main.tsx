import { render } from 'preact'
import { App } from './App.js'
import './chat.css'
import './style.css'

// On a phone the chat is at the top, and a reload opens on it.
history.scrollRestoration = 'manual'
render(<App />, document.getElementById('app') as HTMLElement)
