// Imported before any schema is made. The page's content policy forbids the code that zod would otherwise compile.
import { z } from 'zod';

z.config({ jitless: true });
